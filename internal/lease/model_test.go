package lease

import (
	"flag"
	"runtime/debug"
	"slices"
	"testing"
)

var deep = flag.Bool("deep", false, "check the model in larger scopes too, which takes minutes")

// hurried is true under the race detector too: it slows a search greatly, and a
// search has only one goroutine.
func hurried() bool {
	info, ok := debug.ReadBuildInfo()
	return testing.Short() || ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// TestModel visits every state of each scope. In none may a leader's lease hold
// once a later term has been won, nor its gate's outside a transfer.
func TestModel(t *testing.T) {
	scopes := quickScopes
	switch {
	case *deep:
		scopes = slices.Concat(scopes, usualScopes, deepScopes)
	case !hurried():
		scopes = slices.Concat(scopes, usualScopes)
	}
	for _, s := range scopes {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			r := check(s, sound)
			if r.trace != "" {
				t.Fatalf("counterexample after %d states:\n%s", r.states, r.trace)
			}
			if !r.leased || !r.lastWon {
				t.Errorf("the scope proves nothing: a lease held: %v; the last term was won: %v", r.leased, r.lastWon)
			}
			// With two terms, a search ends before the first leader can give its word. Of two voters, a quorum is all.
			if s.lifts && (r.lifted.byQuorum == 0 && s.voters > 2 || r.lifted.byAll == 0 && s.terms > 2) {
				t.Errorf("the scope leaves a way of lifting untried: %+v", r.lifted)
			}
			t.Logf("%s: %d states, %d lifts by all voters and %d by a quorum",
				s.name, r.states, r.lifted.byAll, r.lifted.byQuorum)
		})
	}
}

// TestModelFindsFlaws shows that the check can fail, and that each cure is needed.
func TestModelFindsFlaws(t *testing.T) {
	for _, c := range []struct {
		name  string
		flaw  flaw
		scope scope
	}{
		{"a leader vouches without the lease", vouchWithoutLease, fiveScope},
		{"an answer is credited with the whole time-out", creditFullTimeout, modeScope},
		{"no discount for drift", noDiscount, restartScope},
		{"a voter retracts without consent", retractWithoutConsent, retractionScope},
		{"a restarted voter assumes nothing", assumeNothing, restartScope},
		{"a voter promises while it votes", promiseWhileVoting, slowVoteScope},
		{"a promise from afar is forgotten", forgetFarPromise, farScope},
		{"a voter that is switched off names its loyalty while it votes", switchOffWhileVoting, slowVoteScope},
		{"a leader gives its word", speakWhileLeading, liftScope},
		{"a term that nobody won is said to have ended", endedUnelected, contestScope},
		{"a wiped server names a term before one that it voted in", wipedInEarlierTerm, liftScope},
		{"a voter gives its word under a leader that is removing itself", speakUnderOutsider, fourRemovalScope},
		{"it does so only while it owes no known promise", speakOwingNothing, fourRemovalScope},
		{"every voter forgets a leader that is removing itself", allForgetOutsider, removalScope},
		{"the resignation of a later term ends a promise", laterTermReleases, anewScope},
		{"the waiver of a later term ends a firm promise", laterTermWaives, anewScope},
		{"a promise in a later term replaces the one before", laterTermReplaces, anewScope},
		{"a vote is free if its term is before that of the latest promise", latestTermExempts, anewScope},
		{"another run passes for the leader", runIgnored, twinScope},
		{"a leader of a wiped group vouches for a forgotten promise", ghostVouches, anewScope},
		{"a recovered server gives its word", speakWhenRecovered, recoveryScope},
		{"a sole survivor takes its own word", speakWhenRecovered, survivorScope},
		{"a recovered server gives its word after another restart", recoveryForgotten, survivorScope},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := check(c.scope, c.flaw)
			if r.trace == "" {
				t.Fatalf("no counterexample in %d states", r.states)
			}
			t.Logf("found after %d states:\n%s", r.states, r.trace)
		})
	}
}
