package office

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

func after(d time.Duration) time.Time { return time.Unix(1, 0).Add(d) }

// appendOf returns an append of term 2 that follows prev, with one entry for each stamp.
func appendOf(prev uint64, stamps ...time.Duration) *raft.AppendEntriesRequest {
	req := &raft.AppendEntriesRequest{Term: 2, PrevLogEntry: prev}
	for i, stamp := range stamps {
		req.Entries = append(req.Entries, &raft.Log{Index: prev + 1 + uint64(i), Term: 2, AppendedAt: after(stamp)})
	}
	return req
}

var (
	stored  = raft.AppendEntriesResponse{Success: true}
	refused = raft.AppendEntriesResponse{}
)

func TestFollowersWriteIsTimedWithoutTheRoundTripOrTheQueue(t *testing.T) {
	const rtt, untimed = 10 * ms, time.Duration(-1)
	var f progress
	want := func(what string, req *raft.AppendEntriesRequest, resp raft.AppendEntriesResponse, at, want time.Duration) {
		t.Helper()
		if took, timed := f.answer(guard.Request{Append: req}, resp, rtt, after(at)); timed != (want != untimed) || timed && took != want {
			t.Errorf("%s: took %v, timed %v; want %v", what, took, timed, want)
		}
	}
	first, second, third := appendOf(0, 0), appendOf(1, 0), appendOf(2, 0)
	f.send(guard.Request{Append: first}, trailing, after(0))
	f.send(guard.Request{Append: second}, trailing, after(ms))
	want("an append that met no queue", first, stored, 30*ms, 20*ms)
	f.send(guard.Request{Append: third}, trailing, after(30*ms))
	want("one that left while another was timed", second, stored, 50*ms, untimed)
	want("one that waited behind another", third, stored, 70*ms, 20*ms)

	f.send(guard.Request{Append: appendOf(3)}, trailing, after(100*ms))
	want("one without entries", appendOf(3), stored, 110*ms, untimed)

	fourth := appendOf(3, 0)
	f.send(guard.Request{Append: fourth}, trailing, after(200*ms))
	want("a refused one", fourth, refused, 210*ms, untimed)
	f.send(guard.Request{Append: fourth}, trailing, after(300*ms)) // and lost
	f.send(guard.Request{Append: fourth}, trailing, after(400*ms))
	want("a repeat", fourth, stored, 415*ms, 5*ms)
}

func TestFollowerIsStarvedOnlyWhileRaftCouldSendItSomething(t *testing.T) {
	req := appendOf(4, 0)
	answer := func(resp raft.AppendEntriesResponse) func(*progress) {
		return func(f *progress) { f.answer(guard.Request{Append: req}, resp, 0, after(0)) }
	}
	for name, tc := range map[string]struct {
		then func(*progress)
		want bool
	}{
		"no answer":                       {func(*progress) {}, false},
		"a success":                       {answer(stored), true},
		"a refusal that asks for more":    {answer(raft.AppendEntriesResponse{NoRetryBackoff: true}), true},
		"a refusal that causes a backoff": {answer(refused), false},
		"an answer to an earlier append":  {func(f *progress) { f.answer(guard.Request{Append: appendOf(3, 0)}, stored, 0, after(0)) }, false},
		"a snapshot that is under way": {func(f *progress) {
			answer(stored)(f)
			f.send(guard.Request{Snapshot: new(raft.InstallSnapshotRequest)}, trailing, after(0))
		}, false},
	} {
		var f progress
		f.send(guard.Request{Append: req}, trailing, after(0))
		tc.then(&f)
		if soon, late := f.unfed(6, after(time.Second)) > time.Second, f.unfed(6, after(2*time.Second)) > time.Second; soon || late != tc.want {
			t.Errorf("after %s: starved within the limit %v, and beyond it %v", name, soon, late)
		}
		if f.stored.Term > 0 && f.unfed(f.stored.Index, after(2*time.Second)) > 0 {
			t.Errorf("after %s: starved though it lacks nothing", name)
		}
	}
}

func TestLeadersWriteIsTimedByItsFirstAppendOrByTheNextBatch(t *testing.T) {
	inherited, unstamped := appendOf(0, 0), appendOf(5, 0)
	inherited.Entries[0].Term, unstamped.Entries[0].AppendedAt = 1, time.Time{}
	var w ownWrites
	for _, step := range []struct {
		what     string
		req      *raft.AppendEntriesRequest
		at, want time.Duration // want is 0 for no measurement
	}{
		{"an entry that another leader stamped", inherited, 10 * ms, 0},
		{"an entry that leaves at once", appendOf(1, 100*ms), 120 * ms, 20 * ms},
		{"the same to another follower", appendOf(1, 100*ms), 300 * ms, 0},
		{"batches that waited for a follower", appendOf(2, 400*ms, 400*ms, 425*ms), 900 * ms, 25 * ms},
		{"an entry from a store that keeps no stamps", unstamped, time.Second, 0},
	} {
		if took, timed := w.send(step.req, after(step.at)); took != step.want || timed != (step.want > 0) {
			t.Errorf("%s: took %v, timed %v; want %v", step.what, took, timed, step.want)
		}
	}
}

const trailing = 10240

func TestAppendsAreRepeatedOnlyFromWhereACopyDoesNoHarm(t *testing.T) {
	after := func(prev uint64, types ...raft.LogType) guard.Request {
		req := &raft.AppendEntriesRequest{Term: 2, PrevLogEntry: prev}
		for i, kind := range types {
			req.Entries = append(req.Entries, &raft.Log{Index: prev + 1 + uint64(i), Term: 2, Type: kind})
		}
		return guard.Request{Append: req}
	}
	const command, trailing = raft.LogCommand, 4
	stored, failed := &raft.AppendEntriesResponse{Term: 2, Success: true}, &raft.AppendEntriesResponse{Term: 2, LastLog: 12}
	mismatch := &raft.AppendEntriesResponse{Term: 2, LastLog: 12, NoRetryBackoff: true}
	var p progress
	for _, step := range []struct {
		name   string
		sent   guard.Request
		answer *raft.AppendEntriesResponse
		least  uint64 // 0 if no repeat is borne
	}{
		{"an empty append shows no entry", after(10), stored, 0},
		{"the first entries are on their way", after(10, command, command), nil, 0},
		{"they are stored", after(10, command, command), stored, 11},
		{"a write fails", after(12, command), failed, 11},
		{"a change of membership is on its way", after(12, command, raft.LogConfiguration), nil, 14},
		{"more entries than trail are on their way", after(14, command, command, command, command, command), nil, 16},
		{"the follower lacks an entry", after(19), mismatch, 0},
		{"it stores entries again", after(12, command), stored, 16},
		{"a snapshot", guard.Request{Snapshot: &raft.InstallSnapshotRequest{LastLogIndex: 30}}, stored, 0},
		{"the first entries after it", after(30, command), stored, 31},
	} {
		p.send(step.sent, trailing, time.Time{})
		if step.answer != nil {
			p.answer(step.sent, *step.answer, 0, time.Time{})
		}
		for index := range uint64(40) {
			if want := step.least > 0 && index >= step.least; p.bears(index) != want {
				t.Fatalf("%s: a repeat after entry %d is borne: %v", step.name, index, !want)
			}
		}
	}
}
