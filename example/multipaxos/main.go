// Command multipaxos is a key-value service on Multi-Paxos. It shows packages
// heartbeat and tuning under a protocol other than Raft. The README in this
// directory is its manual.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"

	"github.com/raftdynatune/raft-dynatune/example/demokit/demo"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const usage = `Usage: multipaxos COMMAND [flags]

  demo    freeze the leader of a real cluster, with fixed and tuned time-outs
  serve   run one replica

"multipaxos COMMAND -h" lists a command's flags.
`

func main() {
	demo.Init()
	if err := run(os.Args[1:], os.Stdout); err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "multipaxos:", err)
		os.Exit(1)
	}
}

func run(args []string, out io.Writer) error {
	if len(args) == 0 {
		return errors.New("name a command: demo or serve")
	}
	ctx, stop := demo.SignalContext()
	defer stop()
	switch args[0] {
	case "demo":
		return runDemo(ctx, args[1:], out)
	case "serve":
		return serve(ctx, args[1:], out)
	case "help", "-h", "-help", "--help":
		_, err := io.WriteString(out, usage)
		return err
	}
	return fmt.Errorf("unknown command %q: want demo or serve", args[0])
}

// parse prints the flags to out only if they are asked for.
func parse(flags *flag.FlagSet, args []string, out io.Writer) error {
	flags.SetOutput(io.Discard)
	err := flags.Parse(args)
	if errors.Is(err, flag.ErrHelp) {
		flags.SetOutput(out)
		flags.Usage()
	} else if err == nil && flags.NArg() > 0 {
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	return err
}

var rules = map[rule]tuning.Config{"default": {}, "paper": tuning.Paper(), "fixed": tuning.Fixed()}

// A rule is the value of -tuning.
type rule string

func (r *rule) String() string { return string(*r) }

func (r *rule) Set(name string) error {
	if _, known := rules[rule(name)]; !known {
		return errors.New("want default, paper or fixed")
	}
	*r = rule(name)
	return nil
}
