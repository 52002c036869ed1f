package heartbeat

import (
	"encoding/hex"
	"math"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const ms = time.Millisecond

var testKey = []byte("0123456789abcdef")

// The datagrams of version 1, from "a" to "b" under testKey. Every later release
// must understand them.
var golden = []struct {
	m   message
	hex string
}{
	{message{kind: kindHello, seq: 1, ts: ms}, "010101610000000000000003000000000000000001c0843d00b7f68e3c83a97e2c5e0f647a7088c7a7"},
	{message{kind: kindWelcome, echoSession: 5, seq: 2, ts: ms, echoTS: 2 * ms}, "010201610000000000000003000000000000000502c0843d80897af3a0780c2398d98d7afc8f13ec963e8c"},
	{
		message{
			kind: kindBeat, echoSession: 5, seq: 300, ts: time.Second, echoTS: 2 * ms, flags: beatWaiver, term: 7, id: 40,
			rtt: 100 * ms, interval: 25 * ms, rank: 1, live: 4, payload: []byte("\x03a:1"),
		},
		"0103016100000000000000030000000000000005ac028094ebdc0380897a02072880c2d72fc0f0f50b010403613a31dddec2d04069469238f1f1a40958691b",
	},
	{
		message{
			kind: kindAck, echoSession: 5, seq: 301, ts: time.Second, echoTS: 2 * ms, flags: ackOK | ackTuned, term: 7, id: 40,
			rtt: 100 * ms, interval: 25 * ms, beatSeq: 9, beatTS: 2 * ms, promise: 200 * ms, timeout: 101 * ms,
			deviation: ms, loss: 250, k: 3, reach: 99 * ms,
		},
		"0104016100000000000000030000000000000005ad028094ebdc0380897a03072880c2d72fc0f0f50b0980897a8084af5fc0c69430c0843dfa0103c0bd9a2f1257bff47f22e17bf75303b197aae7ca",
	},
	{
		message{
			kind: kindReport, echoSession: 5, seq: 302, ts: time.Second, echoTS: 2 * ms, flags: reportSuspect, term: 7,
			rank: 2, ttl: 100 * ms, payload: []byte("\x02\x07\x09"),
		},
		"0105016100000000000000030000000000000005ae028094ebdc0380897a01070280c2d72f0207094260965a0bfe952990941d58bdefcb71",
	},
}

func keyringOf(tb testing.TB, keys ...[]byte) *keyring {
	tb.Helper()
	var k keyring
	if err := k.set(keys, false); err != nil {
		tb.Fatal(err)
	}
	return &k
}

func unhex(tb testing.TB, s string) []byte {
	tb.Helper()
	b, err := hex.DecodeString(s)
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func TestGoldenDatagrams(t *testing.T) {
	keys := keyringOf(t, testKey)
	for _, g := range golden {
		want := g.m
		want.from, want.session, want.payload = []byte("a"), 3, append([]byte{}, want.payload...)
		if got := hex.EncodeToString(keys.seal(want.appendTo(nil), 0, "b")); got != g.hex {
			t.Errorf("kind %d is written as %s, want %s", want.kind, got, g.hex)
			continue
		}
		b := unhex(t, g.hex)
		body, mac := b[:len(b)-macSize], b[len(b)-macSize:]
		if got, err := parse(body); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("kind %d is read as %+v, %v", want.kind, got, err)
		}
		if !keys.authentic(body, mac, "b") || keys.authentic(body, mac, "c") {
			t.Errorf("kind %d must be good for its receiver and no other", want.kind)
		}
		for size := range len(body) - len(want.payload) {
			if _, err := parse(body[:size]); err == nil {
				t.Errorf("kind %d is read though cut to %d bytes", want.kind, size)
			}
		}
	}
}

func TestLargestDatagramFits(t *testing.T) {
	const n, d = math.MaxUint64, math.MaxInt64
	for k := kindHello; k < kindEnd; k++ {
		m := message{
			kind: k, from: []byte(strings.Repeat("x", MaxIDLength)), payload: make([]byte, MaxPayload),
			seq: n, flags: n, term: n, id: n, rank: n, live: n, beatSeq: n, loss: n, k: n,
			ts: d, echoTS: d, rtt: d, interval: d, ttl: d, beatTS: d, promise: d, timeout: d, deviation: d, reach: d,
		}
		if size := len(m.appendTo(nil)) + macSize; size > maxDatagram {
			t.Errorf("kind %d takes up to %d bytes", k, size)
		}
	}
}

func addBodies(f *testing.F) {
	for _, g := range golden {
		b := unhex(f, g.hex)
		f.Add(b[:len(b)-macSize])
	}
}

// FuzzParse checks that whatever parses is written back to the same message.
func FuzzParse(f *testing.F) {
	addBodies(f)
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := parse(b)
		if err != nil {
			return
		}
		if again, err := parse(m.appendTo(nil)); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v came back as %+v, %v", m, again, err)
		}
	})
}

// FuzzReceive gives a leader and a follower any message from a peer that has the
// key. Whatever it says, pace and time-out stay within their bounds.
func FuzzReceive(f *testing.F) {
	addBodies(f)
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := parse(b)
		if err != nil {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			g := newGroup(t, 2, nil)
			g.nodes[0].Lead(7, nil)
			time.Sleep(300 * ms)
			g.forge(0, 1, m)
			g.forge(1, 0, m)
			g.wantBounds()
			time.Sleep(100 * ms)
			g.wantBounds()
		})
	})
}
