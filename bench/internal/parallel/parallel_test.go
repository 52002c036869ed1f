package parallel

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestDoKeepsToItsWidth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, last := time.Now(), 0
		count := Counter(10, func(done, _ int) { last = done })
		err := Do(t.Context(), 10, 3, func(context.Context, int) error {
			time.Sleep(time.Second)
			count()
			return nil
		})
		if took := time.Since(began); err != nil || last != 10 || took != 4*time.Second {
			t.Errorf("%d calls in %v, %v; want 10 in 4s", last, took, err)
		}
	})
}

func TestDoStopsAtTheFirstError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broken := errors.New("broken")
		err := Do(t.Context(), 10, 2, func(ctx context.Context, i int) error {
			if i == 1 {
				return broken
			} else if i > 1 {
				t.Errorf("piece %d ran after the error", i)
			}
			<-ctx.Done()
			return ctx.Err()
		})
		if !errors.Is(err, broken) {
			t.Errorf("got %v, want the first error", err)
		}
	})
}
