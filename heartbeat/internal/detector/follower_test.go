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
	told      bool // that it suspects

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
	f.Enter(Following, 0, f.now)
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
		f.act(decision{})
	case "beats":
		f.beats(args.count("n", 1))
	case "beat":
		f.beat(args)
	case "message":
		f.act(decision{Untuned: f.Message(f.now)})
		f.heard = f.now
	case "datagram":
		run := f.run
		if args.has("new-run") {
			run++
		}
		f.act(decision{Needless: f.Datagram(run, true, f.now)})
	case "farewell":
		f.heard = f.now
		f.Farewell(args.has("handover"), f.now)
		f.act(decision{})
	case "abdicate":
		f.heard = f.now
		f.Enter(Abdicated, 204*ms, f.now)
		if args.has("handover") {
			f.Suspect(Resigned, f.now)
		}
		f.act(decision{})
	case "election":
		f.voting, f.heard = false, f.now
		f.Enter(Leaderless, 204*ms, f.now)
		f.act(decision{})
	case "rest":
		f.Enter(Idle, 0, f.now)
		f.act(decision{})
	case "vacancy":
		f.heard = f.now
		f.Vacancy(f.now)
		f.act(decision{})
	case "voting":
		f.voting = true
	case "new-leader":
		f.Enter(Following, 0, f.now)
		f.act(decision{})
		f.run, f.id = f.run+2, 0
		f.beats(200)
	case "show":
		pause, freeze := f.Allowances(f.now)
		f.decisions = append(f.decisions, fmt.Sprintf("Et %v, pause %v, freeze %v, promise %v", f.Timeout(), pause, freeze, f.Promise(true, f.now)))
	default:
		args.Fatalf("no command %q", command)
	}
}

func (f *follower) decide(what string) {
	f.decisions = append(f.decisions, fmt.Sprintf("%v: %s", f.now.Sub(f.heard), what))
}

// A decision is what an event has returned.
type decision struct {
	Probe             Probe
	Needless, Untuned bool
}

// act tells a decision in words, and sends its probe.
func (f *follower) act(d decision) {
	if d.Probe != (Probe{}) {
		if f.decide("probes"); f.kernel != "silent" {
			f.answers = append(f.answers, answer{d.Probe, f.now.Add(f.takes), f.kernel == "accepts"})
		}
	}
	if f.Suspected && !f.told {
		f.decide("suspects, " + string(f.Cause))
	} else if f.told && !f.Suspected {
		f.decide("stops suspecting")
	}
	f.told = f.Suspected
	if d.Needless {
		f.decide("the election was needless")
	}
	if d.Untuned {
		f.decide("drops the tuned values")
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
	f.act(decision{Needless: f.Datagram(f.run, true, f.now)})
	f.Beat(Beat{
		Run: f.run, ID: f.id, RTT: ms, Interval: h, Sent: f.now.Sub(epoch) - args.duration("under-way", 0),
		Addressed: true, Streamed: f.streamed, Leased: !args.has("no-lease"),
	}, 0, f.now)
	f.act(decision{})
	f.heard = f.now
}

// wait runs the node's timer, which may fire late, and delivers the answers to its probes.
func (f *follower) wait(length, late time.Duration) {
	for end := f.now.Add(length); f.now.Before(end); {
		next := f.Next(f.now, end)
		if i := slices.IndexFunc(f.answers, func(a answer) bool { return !a.at.After(next) }); i >= 0 {
			a := f.answers[i]
			f.now, f.answers = a.at, slices.Delete(f.answers, i, i+1)
			f.Probed(a.Probe, a.accepted, f.now)
			f.act(decision{})
			continue
		}
		if f.now = next.Add(late); late > 0 {
			f.Overslept(late, f.now)
			f.act(decision{})
		}
		f.act(decision{Probe: f.Tick(f.voting, f.now)})
	}
}
