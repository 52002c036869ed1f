package handover

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/transcript"
)

// Each file in testdata/ is a story: looks in, verdicts out. testdata/README.md has the language.
func TestTranscripts(t *testing.T) {
	transcript.Check(t, func(t *testing.T) transcript.Player { return (&story{T: t}).play })
}

// A story is a leader with Consul's time-outs, and the faults that stand.
type story struct {
	*testing.T
	verdicts []string // since the last line

	rule    Rule
	rtt     time.Duration
	voters  int
	last    Verdict
	elapsed time.Duration
}

// words are those that describe one server. Each is struck off as it is read.
type words map[string]string

func wordsOf(text string) words {
	w := words{}
	for _, word := range strings.Fields(text) {
		name, value, _ := strings.Cut(word, "=")
		w[name] = value
	}
	return w
}

func (w words) take(name string) bool {
	_, found := w[name]
	delete(w, name)
	return found
}

func (s *story) duration(w words, name string) time.Duration {
	text := w[name]
	if !w.take(name) {
		return 0
	}
	d, err := time.ParseDuration(text)
	if err != nil {
		s.Fatal(err)
	}
	return d
}

func (s *story) number(w words, name string) uint64 {
	text := w[name]
	if !w.take(name) {
		return 0
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		s.Fatal(err)
	}
	return n
}

func (s *story) wantAllRead(w words) {
	if len(w) > 0 {
		s.Fatalf("unknown words %v", w)
	}
}

func (s *story) play(command, rest string) []string {
	s.verdicts = nil
	switch command {
	case "start":
		w := wordsOf(rest)
		settings := Settings{StallTimeout: s.duration(w, "stall-timeout"), HasStore: !w.take("no-store"), Unguarded: w.take("unguarded")}
		*s = story{T: s.T, rule: Rule{Settings: settings}, rtt: s.duration(w, "rtt"), voters: max(int(s.number(w, "voters")), 3)}
		s.wantAllRead(w)
	case "for":
		length, faults, _ := strings.Cut(rest, " ")
		s.pass(s.duration(words{"for": length}, "for"), strings.Split(faults+strings.Repeat("|", s.voters), "|"))
	default:
		s.Fatalf("unknown command %q", command)
	}
	return s.verdicts
}

// pass takes looks until the time is over or the leader has resigned.
func (s *story) pass(length time.Duration, servers []string) {
	for began := s.elapsed; s.elapsed-began < length && s.last.Act != Resign; {
		l := s.look(wordsOf(servers[0]))
		s.elapsed += l.Took
		for i := 1; i < s.voters; i++ {
			l.Voters = append(l.Voters, s.voter(raft.ServerID(fmt.Sprint("n", i)), wordsOf(servers[i]), l, s.elapsed-began))
		}
		v := s.rule.Step(l)
		say := func(when bool, format string, args ...any) {
			if when {
				s.verdicts = append(s.verdicts, fmt.Sprintf("%v: %s", s.elapsed, fmt.Sprintf(format, args...)))
			}
		}
		say(v.Ask && !v.Write && !s.last.Ask, "asks")
		say(v.Write && !s.last.Write, "asks for a write")
		say(!v.Ask && s.last.Ask, "stops asking")
		say(len(v.Reconnect) > 0, "reconnects to %v", v.Reconnect)
		say(v.Act == Resign, "resigns: %s", v.Reason)
		say(v.Act > Resign, "transfers to %s: %s", v.To, v.Reason)
		s.last = v
	}
}

func (s *story) look(w words) *Look {
	const index = 1 << 20
	l := &Look{
		Took: s.rule.Span(s.rtt), Timeout: 5 * time.Second, RTT: s.rtt, Needed: s.voters / 2, Applied: index,
		Tracked: !w.take("untracked"), Blocked: w.take("blocked"), QueueFull: w.take("queue-full"), Restoring: w.take("restoring"),
		CutOff: w.take("cut-off"), TargetLost: w.take("target-lost"), Handovers: uint8(s.number(w, "handovers")),
		Before: raftfacts.Progress{Stored: index, Committed: index, Applied: index - s.number(w, "replaying")},
	}
	if w.take("uncommitted") {
		l.Before.Stored++
	}
	if w.take("unapplied") {
		l.Applied--
	}
	l.After = l.Before
	if w.take("storing") {
		l.After.Stored++
	}
	s.wantAllRead(w)
	return l
}

func (s *story) voter(id raft.ServerID, w words, l *Look, lasted time.Duration) Voter {
	up, stock := !w.take("down"), w.take("stock")
	v := Voter{
		ID: id, Alive: up, InTouch: up && !w.take("out-of-touch"), Fit: up && !stock && !w.take("unfit"), CaughtUp: up, Better: w.take("better"),
		Transit: s.duration(w, "transit"), Answered: !w.take("mute") && up && s.last.Ask,
	}
	if w.take("owing") {
		v.Owes, v.CaughtUp = lasted, false
	}
	if w.take("unfed") {
		v.Unfed, v.CaughtUp = lasted, false
	}
	a := Answer{Understood: true, Busy: w.take("busy"), HasStore: !w.take("no-store"), Handovers: uint8(s.number(w, "handovers")), Applied: l.After.Committed}
	a.Wrote = !w.take("stalled") && a.HasStore && s.last.Write
	if w.take("unapplied") {
		a.Applied--
	}
	if v.Answered && !stock {
		v.Answer = a
	}
	s.wantAllRead(w)
	return v
}
