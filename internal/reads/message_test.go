package reads

import (
	"reflect"
	"testing"
)

func TestMessagesKeepTheirBytes(t *testing.T) {
	const asked, answered = "\x03\xac\x02\x07\x02n1", "\x03\x01\x05\x06\x03a:1"
	q, a := question{term: 300, barrierAfter: 7, to: "n1"}, answer{verdict: granted, index: 5, commit: 6, addr: []byte("a:1")}
	if string(q.encode()) != asked || string(a.encode()) != answered {
		t.Errorf("encoded as %q and %q", q.encode(), a.encode())
	}
	gotQ, okQ := decodeQuestion([]byte(asked + "a later release's field"))
	gotA, okA := decodeAnswer([]byte(answered + "a later release's field"))
	if !okQ || !okA || gotQ != q || !reflect.DeepEqual(gotA, a) {
		t.Errorf("decoded as %+v and %+v", gotQ, gotA)
	}
	for end := range len(asked) {
		if _, ok := decodeQuestion([]byte(asked[:end])); ok {
			t.Errorf("%d bytes pass for a question", end)
		}
	}
	if _, ok := decodeQuestion([]byte("\x02" + asked[1:])); ok {
		t.Error("a courier's parcel passes for a question")
	}
}
