package link

import (
	"bytes"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// An end is a courier with its layer and its transport, which reaches one other end.
type end struct {
	*Courier
	other *end

	mu        sync.Mutex
	keys      map[string][]byte
	delivered []string
	wire      []byte // all that it has sent
}

func newEnd(tb testing.TB, id, peer string, agrees bool) *end {
	e := &end{Courier: new(Courier), keys: map[string][]byte{}}
	if err := e.init(raft.ServerID(id), e, e.ask, agrees); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(e.Close)
	e.setMembers([]heartbeat.Peer{{ID: peer}})
	return e
}

func (e *end) Deliver(datagram []byte) []byte {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.delivered = append(e.delivered, string(datagram))
	return []byte("re: " + string(datagram))
}

func (e *end) SetPeerKey(id string, key []byte) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.keys[id] = key; key == nil {
		delete(e.keys, id)
	}
	return nil
}

func (e *end) ask(_ guard.Kind, _ raft.Server, content []byte) ([]byte, error) {
	e.mu.Lock()
	e.wire = append(e.wire, content...)
	e.mu.Unlock()
	time.Sleep(time.Millisecond)
	if e.other == nil { // as with a release that takes no parcels
		return nil, nil
	}
	return e.other.receipt(e.id, content), nil
}

func settle() { time.Sleep(10 * time.Millisecond); synctest.Wait() }

func pair(t *testing.T) (a, b *end) {
	a, b = newEnd(t, "a", "b", true), newEnd(t, "b", "a", true)
	a.other, b.other = b, a
	a.Meet("b", false, true)
	b.Meet("a", false, true)
	settle()
	return a, b
}

func TestGreetingsThatCrossGiveOneFreshKeyThatNeverTravels(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := pair(t)
		again, _ := pair(t)
		key := a.keys["b"]
		if len(key) != 32 || !bytes.Equal(key, b.keys["a"]) || bytes.Equal(key, again.keys["b"]) || bytes.Contains(append(a.wire, b.wire...), key) {
			t.Error("want one key of 32 bytes, which another pair lacks and nobody has sent")
		}
		if a.setMembers(nil); len(a.keys) > 0 {
			t.Error("a removed member's key is kept")
		}
	})
}

func TestDatagramFindsOutThatThePeerHasRestarted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := pair(t)
		b := newEnd(t, "b", "a", true)
		a.other = b
		for _, datagram := range []string{"lost", "found"} {
			a.Send(heartbeat.Peer{ID: "b"}, []byte(datagram))
			settle()
		}
		if fmt.Sprint(b.delivered, a.delivered) != "[found] [re: found]" || !bytes.Equal(a.keys["b"], b.keys["a"]) {
			t.Errorf("delivered %q and %q", b.delivered, a.delivered)
		}
	})
}

func TestLastReleaseIsAskedOnceAMinuteAndGetsNoDatagram(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newEnd(t, "a", "b", true)
		for range 1500 {
			a.Meet("b", false, true)
			a.Send(heartbeat.Peer{ID: "b"}, []byte("datagram"))
			time.Sleep(100 * time.Millisecond)
		}
		if n := bytes.Count(a.wire, a.self.Public); n != 3 || bytes.Contains(a.wire, []byte("datagram")) {
			t.Errorf("%d greetings in 150 s", n)
		}
	})
}

func TestGuestsAreBoundedAndAServerWithKeysTakesNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := pair(t)
		strict := newEnd(t, "a", "b", false)
		for i := range 3 * maxGuests {
			guest := newEnd(t, fmt.Sprint("guest", i), "a", true)
			hello := parcel{Greeting, guest.run, "a", guest.self.Public}.encode()
			taken := a.receipt(guest.id, hello) != nil && strict.receipt(guest.id, hello) != nil
			if taken != (i < maxGuests) {
				t.Fatalf("guest %d was taken: %v", i, taken)
			}
		}
		if len(a.keys) != maxGuests+1 || len(a.peers) != maxGuests+1 || a.keys["b"] == nil || len(strict.keys) > 0 {
			t.Errorf("%d keys and %d peers are kept, and %d keys beside Keys", len(a.keys), len(a.peers), len(strict.keys))
		}
	})
}

// FuzzServe checks that what decodes is written back the same, and that only a valid
// greeting to this node makes a key.
func FuzzServe(f *testing.F) {
	b := newEnd(f, "b", "a", true)
	f.Add("b", parcel{Greeting, b.run, "a", b.self.Public}.encode())
	f.Add("b", parcel{Greeting, runOf([]byte{4}), "a", []byte{4}}.encode())
	f.Add("b", parcel{Datagram, b.run, "c", []byte("datagram")}.encode())
	f.Fuzz(func(t *testing.T, from string, content []byte) {
		p, ok := decode(content)
		if ok && !bytes.Equal(p.encode(), content) {
			t.Errorf("%x came back as %x", content, p.encode())
		}
		a := newEnd(t, "a", "b", true)
		a.receipt(from, content)
		if len(a.keys) > 0 && (p.kind != Greeting || p.to != "a" || len(p.body) != len(b.self.Public)) || len(a.delivered) > 0 {
			t.Errorf("%+v had an effect", p)
		}
	})
}
