package link

import (
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// A follower calls another only every ten seconds, so that member is hardly ever settled.
func TestCloneDoesNotMoveAMemberThatAnswersAtItsOwnAddress(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.at["B"] = "c"
		r.own(guard.Express, c)
		time.Sleep(time.Second)
		r.own(guard.Express, b)
		if seat := r.seat(c); seat != c {
			t.Errorf("no call to c has failed, and it is now called at %s", seat.Address)
		}
	})
}
