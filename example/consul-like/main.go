// Command consul-like is a replicated key-value service that the Consul client
// can use. It is built on hashicorp/raft and the dynatune plugin. The README in
// this directory is its manual.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
)

const usage = `Usage: consul-like COMMAND [flags]

  demo     freeze, kill and pause the leader of a real cluster, and restart it all, with and without the plugin
  agent    run one node
  keygen   print a key for agent -encrypt

"consul-like COMMAND -h" lists a command's flags.
`

func main() {
	demo.Init()
	if err := run(os.Args[1:]); err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "consul-like:", strings.ReplaceAll(err.Error(), "\n", "; "))
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 {
		return errors.New("name a command: demo, agent or keygen")
	}
	switch command, args := args[0], args[1:]; command {
	case "demo":
		return runDemo(args)
	case "agent":
		return runAgent(args)
	case "keygen":
		if err := parseFlags(flag.NewFlagSet("keygen", flag.ContinueOnError), args); err != nil {
			return err
		}
		_, err := fmt.Println(newKey())
		return err
	case "help", "-h", "-help", "--help":
		_, err := fmt.Print(usage)
		return err
	default:
		return fmt.Errorf("unknown command %q: want demo, agent or keygen", command)
	}
}

// parseFlags is flags.Parse, but a mistake gets one line and not the usage.
func parseFlags(flags *flag.FlagSet, args []string) error {
	flags.SetOutput(io.Discard)
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		fmt.Printf("Usage: consul-like %s [flags]\n", flags.Name())
		flags.SetOutput(os.Stdout)
		flags.PrintDefaults()
		return err
	case err != nil:
		return fmt.Errorf("%w (see consul-like %s -h)", err, flags.Name())
	case flags.NArg() > 0:
		return fmt.Errorf("unexpected argument %q: a switch is turned off as -name=false", flags.Arg(0))
	}
	return nil
}
