package link

import (
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// A follower calls another only every ten seconds, so that member is hardly ever settled.
func TestCloneDoesNotMoveAMemberThatAnswersAtItsOwnAddress(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.at["B"] = "c"
		_ = r.Own(c, parcel, new(raft.AppendEntriesResponse))
		time.Sleep(time.Second)
		_ = r.Own(b, parcel, new(raft.AppendEntriesResponse))
		if seat := r.Seat(c); seat != c {
			t.Errorf("no call to c has failed, and it is now called at %s", seat.Address)
		}
	})
}
