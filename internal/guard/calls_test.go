package guard

import (
	"errors"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/puppet"
)

func TestCallSucceedsOnlyWithTheAnswerOfTheMemberThatWasAsked(t *testing.T) {
	for name, tc := range map[string]struct {
		carry func(Call) error
		want  error
	}{
		"the link does as it is asked": {nil, nil},
		"it makes no attempt":          {func(Call) error { return nil }, errUnanswered},
		"it calls another member":      {func(c Call) error { return c.Attempt(raft.Server{ID: "c", Address: "c"}) }, Stranger{"b", "c"}},
	} {
		t.Run(name, func(t *testing.T) {
			lead(t, "abc", func(r *rig, _ *Term) {
				r.promised("b", time.Second)
				r.advice.carry = tc.carry
				var resp raft.AppendEntriesResponse
				if err := r.g.AppendEntries("b", "b", entries(1), &resp); !errors.Is(err, tc.want) || resp.Success != (tc.want == nil) {
					r.Errorf("got %+v and %v, want %v", resp, err, tc.want)
				}
			})
		})
	}
}

func TestLateEndOfAnAttemptTouchesNothing(t *testing.T) {
	lead(t, "abc", func(r *rig, _ *Term) {
		r.promised("b", time.Second)
		r.advice.carry = func(c Call) error {
			go func() { _ = c.Attempt(raft.Server{ID: "b", Address: deadAddress}) }()
			return c.Attempt(c.To)
		}
		var resp raft.AppendEntriesResponse
		r.must(r.g.AppendEntries("b", "b", entries(1), &resp))
		if time.Sleep(2 * deadTime); resp.Term != 2 {
			r.Errorf("the response has become %+v", resp)
		}
	})
}

// openPipeline sends an append to b through a new one.
func (r *rig) openPipeline() raft.AppendPipeline {
	p, err := r.g.AppendEntriesPipeline("b", "b")
	r.must(err)
	r.Cleanup(func() { _ = p.Close() })
	_, err = p.AppendEntries(entries(1), new(raft.AppendEntriesResponse))
	r.must(err)
	return p
}

// successFrom returns who has signed a success that the pipeline offers, if it offers one.
func successFrom(p raft.AppendPipeline) string {
	select {
	case future := <-p.Consumer():
		if future.Response().Success {
			return string(future.Response().ID)
		}
	case <-time.After(10 * ms):
	}
	return ""
}

func TestPipelineThatIsMisdirectedGivesNoSuccess(t *testing.T) {
	for at, want := range map[raft.ServerAddress]string{"b": "b", "c": ""} {
		lead(t, "abc", func(r *rig, _ *Term) {
			r.promised("b", time.Second)
			r.advice.pipelinesTo = at
			if got := successFrom(r.openPipeline()); got != want {
				r.Errorf("at %s: a success from %q, want %q", at, got, want)
			}
		})
	}
}

func TestPipelineIsNotRedirectedWhileThePluginIsOff(t *testing.T) {
	onRig(t, func(r *rig) {
		r.advice.pipelinesTo = "c"
		if got := successFrom(r.openPipeline()); got != "b" {
			r.Errorf("a success from %q", got)
		}
	})
}

func TestInquiryIsOfNoTermThatRaftWouldHeed(t *testing.T) {
	onRig(t, func(r *rig) {
		if resp, err := r.g.Inquire(raft.Server{ID: "b", Address: "b"}, 7); err != nil || resp.Term != 1 {
			r.Errorf("it was of term %d, and ended with %v", resp.Term, err)
		}
	})
}

func TestVoteCountsOnlyFromTheMemberThatWasAsked(t *testing.T) {
	onRig(t, func(r *rig) {
		r.attach(&puppet.Raft{Role: raft.Candidate, Term: 3, Members: group("abc")})
		r.g.SetOn(true)
		time.Sleep(time.Second) // for the promise that it has assumed
		r.advice.carry = func(c Call) error { return c.Attempt(raft.Server{ID: "c", Address: "c"}) }
		for asked, want := range map[raft.ServerID]bool{"b": false, "c": true} {
			var resp raft.RequestVoteResponse
			err := r.g.RequestVote(asked, raft.ServerAddress(asked), &raft.RequestVoteRequest{Term: 3}, &resp)
			if counts := err == nil && resp.Granted; counts != want {
				r.Errorf("c's vote counts as that of %s: %v", asked, counts)
			}
		}
	})
}
