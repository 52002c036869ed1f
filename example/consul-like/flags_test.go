package main

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestSecretIsReadFromAFile(t *testing.T) {
	load := func(content string) (string, error) {
		return (&secret{name: "token", file: writeFile(t, content)}).load()
	}
	for _, content := range []string{
		"s3", "s3\n", "\uFEFFs3 \t\r\n\r\n", "\n s3\u00a0\r", "s3\r\n\x1a",
		"\xff\xfes\x003\x00\r\x00\n\x00", "\xfe\xff\x00s\x003",
	} {
		if got, err := load(content); got != "s3" || err != nil {
			t.Errorf("%q gave %q, %v; want s3", content, got, err)
		}
	}
	for content, want := range map[string]string{
		"":                         "is empty",
		"\uFEFF\r\n":               "is empty",
		"s3\ns4\n":                 "one line",
		"s3é":                      "ASCII",
		"s\x003\x00":               "save it as UTF-8",
		strings.Repeat("s3", 3000): "larger than 4096 bytes",
	} {
		if _, err := load(content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q gave %v, want an error with %q", content, err, want)
		}
	}
}

func TestPEMFile(t *testing.T) {
	const want = "-----BEGIN X-----\nAAAA\n-----END X-----\n"
	var utf16 []byte
	for _, r := range "\uFEFF" + want {
		utf16 = binary.LittleEndian.AppendUint16(utf16, uint16(r))
	}
	for _, content := range []string{want, "\uFEFF" + want, string(utf16), "  " + strings.Replace(want, "\n", " \r\n  ", 2)} {
		if got, err := readPEM("-tls-ca", writeFile(t, content)); string(got) != want || err != nil {
			t.Errorf("%q gave %q, %v", content, got, err)
		}
	}
}

func TestMistakesNameTheirCause(t *testing.T) {
	t.Setenv(keyEnv, "")
	t.Setenv(tokenEnv, "")
	// The directory cannot be made, so a mistake that slips through starts nothing.
	const agent = "agent -node n1 -data-dir " + os.DevNull + "/d -bootstrap "
	for args, want := range map[string]string{
		"":                                "name a command",
		"serve":                           `unknown command "serve"`,
		"keygen 32":                       `unexpected argument "32"`,
		"agent":                           "-node is required",
		"agent -node n1":                  "-data-dir is required",
		agent + "-priority high":          "-priority",
		agent + "-nod x":                  "not defined: -nod",
		agent + "-dynatune false":         "-name=false",
		agent + "-encrypt ???":            "not base64",
		agent + "-encrypt AAAA":           "has 3 bytes",
		agent + "-encrypt-file missing":   `-encrypt-file "missing"`,
		agent + "-token a -token-file b":  "not both",
		agent + "-join 127.0.0.1:1":       "-bootstrap or -join",
		agent + "-node a\x1bb":            "printable",
		agent + "-raft-multiplier 0":      "from 1 to 10",
		agent + "-pause-tolerance -1ms":   "-pause-tolerance is -1ms",
		agent + "-pause-tolerance 1001ms": "from 0 to 1s",
		agent + "-max-allowance -1ms":     "-max-allowance is -1ms",
		agent + "-max-allowance 501ms":    "from 0 to 500ms",
		agent + "-pause-tolerance 300":    "-pause-tolerance",
		agent + "-raft-addr 8300":         `-raft-addr "8300"`,
		agent + "-raft-addr 127.0.0.1:0":  "port from 1",
		agent + "-raft-addr 0.0.0.0:8300": "give -advertise",
		agent + "-http-addr :8500":        "needs -token",
		agent + "-tls-ca ca.pem":          "all of -tls-ca",
		agent + "-log-level loud":         "-log-level",
		"demo -nodes 2":                   "from 3 to 9",
		"demo -rtt 1s":                    "from 0 to 300ms",
		"demo -loss 5":                    "0% to 30%",
		"demo -loss NaN":                  "0% to 30%",
		"demo -freezes 0":                 "with -serve",
	} {
		if err := run(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want an error with %q", args, err, want)
		}
	}
}

func TestDemoRefusesOnlyHopelessLinks(t *testing.T) {
	for args, want := range map[string]string{
		"-rtt 300ms -loss 30% -nodes 9":          "1050 ms on average, so stock raft cannot",
		"-rtt 300ms -loss 30% -serve -freezes 0": "",
		"-rtt 300ms -loss 10%":                   "",
		"-loss 30%":                              "",
	} {
		_, err := parseDemoFlags(strings.Fields(args))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", args, err, want)
		}
	}
}

func TestURLForOtherAgentsPages(t *testing.T) {
	for _, tc := range []struct{ http, advertise, want string }{
		{"127.0.0.1:8500", "127.0.0.1:8300", "http://127.0.0.1:8500"},
		{":8500", "[2001:db8::1]:8300", "http://[2001:db8::1]:8500"},
		{"127.0.0.1:8500", "192.0.2.1:8300", ""},
	} {
		c := agentConfig{httpAddr: tc.http}
		c.Advertise = tc.advertise
		if got := c.url(); got != tc.want {
			t.Errorf("%+v: got %q", tc, got)
		}
	}
}
