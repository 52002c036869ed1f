package paxos

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/internal/consensus"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestBadConfigIsRefused(t *testing.T) {
	for text, spoil := range map[string]func(*Config){
		"there are 0 peers":      func(c *Config) { c.Peers = nil },
		"must be from 0 to 1":    func(c *Config) { c.ID = 2 },
		"the ID is -1":           func(c *Config) { c.ID = -1 },
		"is nil":                 func(c *Config) { c.Store = nil },
		"at least 10ms":          func(c *Config) { c.Timeout = -time.Second },
		"want host:port":         func(c *Config) { c.Peers[1] = "127.0.0.1" },
		"have the same address":  func(c *Config) { c.Peers[1] = c.Peers[0] },
		"Keys is empty":          func(c *Config) { c.Keys = nil },
		"Arrival is 2; set a pr": func(c *Config) { c.Tuning = tuning.Config{Arrival: 2} },
	} {
		cfg := Config{
			Peers: []string{"127.0.0.1:1", "127.0.0.1:2"}, Listener: new(net.TCPListener), PacketConn: new(net.UDPConn),
			Keys: [][]byte{make([]byte, 16)}, Store: new(MemoryStore),
		}
		spoil(&cfg)
		_, err := Start(cfg)
		wantError(t, err, text)
	}
}

// stream is a connection that has delivered some bytes and ended.
type stream struct {
	net.Conn
	io.Reader
}

func (s stream) Read(b []byte) (int, error) { return s.Reader.Read(b) }
func (stream) Write(b []byte) (int, error)  { return len(b), nil }
func (stream) SetDeadline(time.Time) error  { return nil }

func TestStreamsAreParsedOrRefused(t *testing.T) {
	const greeting, notice = "\x01\x02\x01\x00", "\x00\x00\x00\x08\x01\x06\x00\x07\x00\x00\x00\x00"
	n := &network{greeted: make([]chan struct{}, 3), cfg: &Config{Peers: make([]string, 3)}, ctx: t.Context(), inbox: make(chan consensus.Message, 1)}
	receive := func(text string) error { return n.receive(stream{Reader: strings.NewReader(text)}) }
	for text, want := range map[string]string{
		"\x02\x02\x01\x00":                "format version 2",
		"\x01\x04\x01\x00":                "replica 1 of 5 wants replica 0",
		"\x01\x02\x01\x02":                "wants replica 2, and this is replica 0",
		"\x01\x02\x03\x00":                "replica 3 of 3",
		"\x01\x02\x00\x00":                "replica 0 of 3 wants replica 0",
		greeting + "\xff\xff\xff\xff":     "a frame has 4294967295 bytes",
		greeting + "\x00\x00\x00\x01\x01": "malformed",
	} {
		wantError(t, receive(text), want)
	}
	if err := receive(greeting + "\x00\x00\x00\x00" + notice + notice[:6]); err != nil || len(n.inbox) != 1 {
		t.Fatalf("a good stream that is cut short gave %d messages and %v", len(n.inbox), err)
	}
	msg := <-n.inbox
	if msg.From != 1 || msg.View != 7 || string(appendFrame(nil, msg)) != notice {
		t.Errorf("got %+v", msg)
	}
}

// Commands are stored, so their form must not drift.
func TestCommandKeepsItsEncoding(t *testing.T) {
	c, golden := command{op: opPut, session: 300, seq: 5, floor: 4, key: "key", value: "value"}, []byte("\x02\xac\x02\x05\x04\x03keyvalue")
	if got, err := parseCommand(golden); got != c || err != nil || !bytes.Equal(c.encode(), golden) {
		t.Errorf("parsed %+v, %v; encoded %q", got, err, c.encode())
	}
	for size := range 9 {
		_, err := parseCommand(golden[:size])
		wantError(t, err, "malformed")
	}
	_, err := parseCommand([]byte{9})
	wantError(t, err, "type 9")
}

func TestWriteTakesEffectOnce(t *testing.T) {
	table := newTable()
	put := func(session, seq, floor uint64, value, want string) {
		t.Helper()
		table.apply(command{opPut, session, seq, floor, "key", value})
		if got := table.values["key"]; got != want {
			t.Errorf("the value is %q, want %q", got, want)
		}
	}
	put(1, 1, 0, "a", "a")
	put(1, 0, 0, "overtaken", "overtaken")
	put(2, 1, 0, "b", "b")
	put(1, 1, 0, "a", "b")
	for seq := range uint64(100) {
		put(1, seq+2, seq+2, "c", "c")
	}
	put(1, 1, 0, "a", "c")
	if kept := len(table.receipts[1].applied); kept > 4 {
		t.Errorf("%d receipts are kept for one open request", kept)
	}
}
