package reads

import (
	"context"
	"time"
)

// A state machine that stays idle for quiet, although an index is committed, has probably been
// shown all that it will be. A wrong guess costs one barrier. Later looks are ever rarer.
const quiet, rarestLook = 5 * time.Millisecond, 80 * time.Millisecond

// await waits until the state holds index, and returns the index at which the state last changed.
// If no call of the state machine will show that, prove must start a barrier that does.
func (r *Reader) await(ctx context.Context, t *tenure, index uint64, prove func()) (changed uint64, err error) {
	for pause := quiet; ; pause = min(2*pause, rarestLook) {
		committed := r.committed(index)
		before := r.progress.watch(index)
		if before.reached {
			return before.changed, nil
		}
		if err := wait(ctx, t, before.news, time.After(pause)); err != nil {
			return 0, err
		}
		select {
		case <-before.news:
		default:
			if now := r.progress.watch(index); committed && !now.reached && now.idleSince(before) {
				prove()
			}
		}
	}
}
