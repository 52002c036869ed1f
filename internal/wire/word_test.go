package wire

import (
	"encoding/hex"
	"math"
	"testing"
)

func TestWordKeepsItsEncodingAndIgnoresWhatFollows(t *testing.T) {
	for _, want := range []struct {
		term  uint64
		ended bool
		group uint32
		hex   string
	}{
		{0, false, 0, "000000000000"},
		{300, true, 0x01020304, "0102030401ac02"},
		{math.MaxUint64, false, math.MaxUint32, "ffffffff00ffffffffffffffffff01"},
	} {
		b := AppendWord(nil, want.term, want.ended, want.group)
		if got := hex.EncodeToString(b); got != want.hex {
			t.Errorf("got %s, want %s", got, want.hex)
		}
		for size := range b {
			if _, _, _, ok := ParseWord(b[:size]); ok {
				t.Errorf("%d bytes of %s pass for a word", size, want.hex)
			}
		}
		b[wordHead-1] |= 0x80 // a later release's flag
		if term, ended, group, ok := ParseWord(append(b, 0xff)); !ok || term != want.term || ended != want.ended || group != want.group {
			t.Errorf("%s is read as %d, %v, %#x, %v", want.hex, term, ended, group, ok)
		}
	}
}

func TestWordWhoseTermOverflowsIsRefused(t *testing.T) {
	b, _ := hex.DecodeString("0000000000ffffffffffffffffff02")
	if term, _, _, ok := ParseWord(b); ok {
		t.Errorf("it is read as term %d", term)
	}
}
