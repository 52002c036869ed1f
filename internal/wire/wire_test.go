package wire

import (
	"encoding/hex"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

var testKey = []byte("0123456789abcdef")

// The datagrams of version 1, from "a" to "b" under testKey. Every later release
// must understand them.
var golden = []struct {
	m   Message
	hex string
}{
	{Message{Kind: Hello, Seq: 1, TS: ms}, "010101610000000000000003000000000000000001c0843d00b7f68e3c83a97e2c5e0f647a7088c7a7"},
	{Message{Kind: Welcome, EchoSession: 5, Seq: 2, TS: ms, EchoTS: 2 * ms}, "010201610000000000000003000000000000000502c0843d80897af3a0780c2398d98d7afc8f13ec963e8c"},
	{
		Message{
			Kind: Beat, EchoSession: 5, Seq: 300, TS: time.Second, EchoTS: 2 * ms, Flags: BeatWaiver, Term: 7, ID: 40,
			RTT: 100 * ms, Interval: 25 * ms, Rank: 1, Live: 4, Payload: []byte("\x03a:1"),
		},
		"0103016100000000000000030000000000000005ac028094ebdc0380897a02072880c2d72fc0f0f50b010403613a31dddec2d04069469238f1f1a40958691b",
	},
	{
		Message{
			Kind: Ack, EchoSession: 5, Seq: 301, TS: time.Second, EchoTS: 2 * ms, Flags: AckOK | AckTuned, Term: 7, ID: 40,
			RTT: 100 * ms, Interval: 25 * ms, BeatSeq: 9, BeatTS: 2 * ms, Promise: 200 * ms, Timeout: 101 * ms,
			Deviation: ms, Loss: 250, K: 3, Reach: 99 * ms,
		},
		"0104016100000000000000030000000000000005ad028094ebdc0380897a03072880c2d72fc0f0f50b0980897a8084af5fc0c69430c0843dfa0103c0bd9a2f1257bff47f22e17bf75303b197aae7ca",
	},
	{
		Message{
			Kind: Report, EchoSession: 5, Seq: 302, TS: time.Second, EchoTS: 2 * ms, Flags: ReportSuspect, Term: 7,
			Rank: 2, TTL: 100 * ms, Payload: []byte("\x02\x07\x09"),
		},
		"0105016100000000000000030000000000000005ae028094ebdc0380897a01070280c2d72f0207094260965a0bfe952990941d58bdefcb71",
	},
}

func keyringOf(tb testing.TB, keys ...[]byte) *Keyring {
	tb.Helper()
	var k Keyring
	if err := k.Set(keys, false); err != nil {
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

func TestDatagramsKeepTheirEncoding(t *testing.T) {
	keys := keyringOf(t, testKey)
	for _, g := range golden {
		want := g.m
		want.From, want.Session, want.Payload = []byte("a"), 3, append([]byte{}, want.Payload...)
		if got := hex.EncodeToString(keys.Seal(want.AppendTo(nil), 0, "b")); got != g.hex {
			t.Errorf("kind %d is written as %s, want %s", want.Kind, got, g.hex)
			continue
		}
		b := unhex(t, g.hex)
		body := b[:len(b)-MACSize]
		if got, err := keys.Open(b, "b"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("kind %d is read as %+v, %v", want.Kind, got, err)
		}
		if _, err := keys.Open(b, "c"); !errors.Is(err, ErrUnauthentic) {
			t.Errorf("kind %d must be good for its receiver and no other", want.Kind)
		}
		for size := range len(body) - len(want.Payload) {
			if _, err := Parse(body[:size]); err == nil {
				t.Errorf("kind %d is read though cut to %d bytes", want.Kind, size)
			}
		}
	}
}

func TestLargestDatagramFits(t *testing.T) {
	const n, d = math.MaxUint64, math.MaxInt64
	for k := Hello; k < KindEnd; k++ {
		m := Message{
			Kind: k, From: []byte(strings.Repeat("x", MaxIDLength)), Payload: make([]byte, MaxPayload),
			Seq: n, Flags: n, Term: n, ID: n, Rank: n, Live: n, BeatSeq: n, Loss: n, K: n,
			TS: d, EchoTS: d, RTT: d, Interval: d, TTL: d, BeatTS: d, Promise: d, Timeout: d, Deviation: d, Reach: d,
		}
		if size := len(m.AppendTo(nil)) + MACSize; size > MaxDatagram {
			t.Errorf("kind %d takes up to %d bytes", k, size)
		}
	}
}

func addBodies(f *testing.F) {
	for _, g := range golden {
		b := unhex(f, g.hex)
		f.Add(b[:len(b)-MACSize])
	}
}

// FuzzParse checks that whatever parses is written back to the same message.
func FuzzParse(f *testing.F) {
	addBodies(f)
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Parse(b)
		if err != nil {
			return
		}
		if again, err := Parse(m.AppendTo(nil)); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
