package wire

import (
	"testing"
	"time"
)

func TestOnlyADatagramThatEchoesThePresentIsBelieved(t *testing.T) {
	const ms, run = time.Millisecond, 7
	self := &Self{Run: run, Epoch: time.Unix(1e6, 0)}
	s := NewSession(self.Epoch)
	for _, c := range []struct {
		name            string
		run, echo, seq  uint64
		echoed, arrives time.Duration
		want            Verdict
	}{
		{"a first contact", 1, 0, 1, 0, 10 * ms, Stranger},
		{"an echo of this node's last run", 1, run - 1, 2, 0, 20 * ms, Unproven},
		{"an echo of this run", 1, run, 3, 10 * ms, 30 * ms, Introduced},
		{"its copy", 1, run, 3, 10 * ms, 40 * ms, Stale},
		{"the next", 1, run, 4, 10 * ms, 50 * ms, Fresh},
		{"a run that may be older", 2, run, 9, 45 * ms, 60 * ms, Unproven},
		{"a run that is newer", 2, run, 1, 60 * ms, 70 * ms, Introduced},
		{"the first run again", 1, run, 5, 50 * ms, 80 * ms, Unproven},
	} {
		m := Message{Kind: Hello, Session: c.run, EchoSession: c.echo, Seq: c.seq, EchoTS: c.echoed}
		if got := s.Admit(&m, self, self.Epoch.Add(c.arrives)); got != c.want {
			t.Errorf("%s: verdict %d, want %d", c.name, got, c.want)
		}
	}
}
