package simnet

import (
	"io"
	"testing"
	"time"
)

func TestFullUplinkIsNotTakenForLoss(t *testing.T) {
	const rate, seconds = 512 << 10, 6 // a window of data then waits longer than the least RTO
	simulate(t, func(w *world) {
		client, server := w.connect()
		w.a.SetBandwidth(rate)
		data := make([]byte, seconds*rate)
		_, err := client.Write(data)
		w.ok(err)
		_, err = io.ReadFull(server, data)
		w.ok(err)
		if took := time.Since(w.mark); took.Round(time.Second) != seconds*time.Second {
			w.Errorf("%d s of data took %v", seconds, took)
		}
	})
}
