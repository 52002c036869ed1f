package drain

import (
	"encoding/hex"
	"reflect"
	"testing"
)

const questionSize, answerSize = 2, 22

func TestAnswerKeepsItsBytesAndIgnoresLaterAdditions(t *testing.T) {
	a := answer{header: header{Kind: ParcelKind, Term: 7, Last: 0x0102, Group: 0xaabbccdd, Flags: saysLeads | saysBacklog}, queue: 9, confirmed: []uint64{0, 0x0101}}
	const golden = "0405aabbccdd00000000000000070000000000000102" + "09" + "0000000000000000" + "0000000000000101"
	b := a.encode()
	if got := hex.EncodeToString(b); got != golden {
		t.Errorf("got %s, want %s", got, golden)
	}
	b[1] |= 0x80
	a.Flags |= 0x80
	if got, ok := decode(append(b, 1, 2, 3)); !ok || !reflect.DeepEqual(got, a) {
		t.Errorf("got %+v, %v; want %+v", got, ok, a)
	}
	a.queue, a.confirmed = 0, nil
	if got, ok := decode(b[:answerSize]); !ok || !reflect.DeepEqual(got, a) {
		t.Errorf("the shortest answer gives %+v, %v; want %+v", got, ok, a)
	}
	for size := range answerSize {
		if _, ok := decode(b[:size]); ok {
			t.Errorf("%d bytes were accepted", size)
		}
	}
}
