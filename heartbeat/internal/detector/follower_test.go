package detector

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	ms = time.Millisecond
	h  = 12500 * time.Microsecond
)

var epoch = time.Unix(1e6, 0)

// A follower plays the node around a detector: its timer, its leader and that leader's kernel.
type follower struct {
	*Detector
	now       time.Time
	heard     time.Time // times are told from here
	decisions []string
	suspects  bool

	run, id  uint64 // of the leader, and of its last heartbeat
	streamed bool
	voting   bool
	kernel   string        // how it answers a probe
	takes    time.Duration // to do so
	answers  []answer
}

type answer struct {
	Probe
	at       time.Time
	accepted bool
}

// newFollower returns one that has been tuned to a leader 1 ms away, and has just heard it.
func newFollower(t *testing.T, args arguments) *follower {
	tuner, err := tuning.New(tuning.Config{}, time.Second)
	if err != nil {
		t.Fatal(err)
	}
	f := &follower{now: epoch, run: 1, streamed: args.has("streamed"), kernel: "silent"}
	settings := Settings{Probes: !args.has("no-probes"), Tolerance: args.duration("tolerance", 0), Limit: 500 * ms}
	f.Detector = New(tuner, time.Second, settings, !args.has("passive"), f.now)
	f.Enter(true, f.now)
	f.beats(args.count("beats", 200))
	f.decisions = nil
	return f
}

func (f *follower) do(command string, args arguments) {
	switch command {
	case "kernel":
		f.kernel, f.takes = args.words[0], args.duration("takes", ms)
	case "wait":
		f.wait(args.duration("for", 0), args.duration("timers-late", 0))
	case "oversleep":
		f.now = f.now.Add(args.duration("for", 0))
		f.Overslept(args.duration("for", 0), f.now)
	case "beats":
		f.beats(args.count("n", 1))
	case "beat":
		f.beat(args)
	case "message":
		f.Hear(f.now)
		if f.Bypass(f.now) {
			f.decide("drops the tuned values")
		}
		f.heard = f.now
	case "datagram":
		session := f.run
		if args.has("new-run") {
			session++
		}
		f.LeaderRuns(session)
		if f.Return(session, f.now) {
			f.decide("the election was needless")
		}
	case "held-up":
		if f.Backlog(args.duration("by", 0), f.now) {
			f.decide("distrusts the datagram")
		}
	case "farewell":
		f.Hear(f.now)
		f.Depart()
		if f.heard = f.now; args.has("handover") {
			f.HandOver(f.now)
		}
	case "abdicate":
		f.Enter(true, f.now)
		f.Abdicate()
		if f.heard = f.now; args.has("handover") {
			f.HandOver(f.now)
		}
	case "election":
		f.Advance(ms, f.now)
		f.heard = f.now
	case "voting":
		f.voting = true
	case "voted":
		f.Voted(args.duration("took", 0), args.has("transfer"), f.now)
		f.voting, f.heard = false, f.now
	case "new-leader":
		f.Enter(true, f.now)
		f.run, f.id = f.run+2, 0
		f.beats(200)
	case "show":
		pause, freeze := f.Allowances(f.now)
		f.decisions = append(f.decisions, fmt.Sprintf("Et %v, pause %v, freeze %v, promise %v", f.Timeout(), pause, freeze, f.Promise(true, f.now)))
	default:
		args.Fatalf("no command %q", command)
	}
	f.notice()
}

func (f *follower) decide(what string) {
	f.decisions = append(f.decisions, fmt.Sprintf("%v: %s", f.now.Sub(f.heard), what))
}

func (f *follower) notice() {
	if f.suspects == f.Suspected() {
		return
	}
	if f.suspects = !f.suspects; f.suspects {
		f.decide("suspects, " + [...]string{Refused: "refused", Paused: "paused", Silent: "silent", Resigned: "resigned"}[f.Cause()])
	} else {
		f.decide("stops suspecting")
	}
}

func (f *follower) beats(n int) {
	for range n {
		f.now = f.now.Add(h)
		f.beat(arguments{})
	}
}

func (f *follower) beat(args arguments) {
	f.id += 1 + uint64(args.count("lost", 0))
	f.LeaderRuns(f.run)
	f.Return(f.run, f.now)
	f.Hear(f.now)
	f.Beat(Beat{
		Session: f.run, ID: f.id, RTT: ms, Interval: h, Sent: f.now.Sub(epoch) - args.duration("under-way", 0),
		Addressed: true, Streamed: f.streamed, Leased: !args.has("no-lease"),
	}, func() []time.Duration { return nil }, f.now)
	f.notice()
	f.heard = f.now
}

// wait runs the node's timer, which may fire late, and delivers the answers to its probes.
func (f *follower) wait(length, late time.Duration) {
	for end := f.now.Add(length); f.now.Before(end); f.notice() {
		next := f.NextCheck(f.now, end)
		if i := slices.IndexFunc(f.answers, func(a answer) bool { return !a.at.After(next) }); i >= 0 {
			a := f.answers[i]
			f.now, f.answers = a.at, slices.Delete(f.answers, i, i+1)
			f.Probed(a.Probe, a.accepted, f.now)
			continue
		}
		if f.now = next.Add(late); late > 0 {
			f.Overslept(late, f.now)
		}
		p, due := f.Probe(f.now)
		if f.Check(f.voting, f.now); !due {
			continue
		}
		if f.decide("probes"); f.kernel != "silent" {
			f.answers = append(f.answers, answer{p, f.now.Add(f.takes), f.kernel == "accepts"})
		}
	}
}
