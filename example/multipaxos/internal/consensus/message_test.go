package consensus

import (
	"reflect"
	"strings"
	"testing"
)

const golden = "\x01\x02\x01" + "\xac\x02\x04\x05\x06\x07" + "\x08\x02hi" + "\x00\x00"

// A change to these bytes needs a new Version.
func TestMessageKeepsItsEncoding(t *testing.T) {
	want := Message{
		Kind: Promise, More: true, View: 300, Ballot: 4, First: 5, Through: 6, Round: 7,
		Entries: []Entry{{8, []byte("hi")}, {0, []byte{}}},
	}
	if got := string(want.Append(nil)); got != golden {
		t.Errorf("encoded as %q, want %q", got, golden)
	}
	if got, err := Parse([]byte(golden)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("parsed as %+v, %v", got, err)
	}
}

func TestParseRefusesMalformedMessages(t *testing.T) {
	for text, want := range map[string]string{
		"":                      "malformed",
		"\x02" + golden[1:]:     "format version 2",
		"\x01\x07" + golden[2:]: "malformed",
		golden[:6]:              "malformed",
		golden[:12]:             "malformed",
		golden[:3] + strings.Repeat("\xff", 9) + "\x01" + golden[5:]: "malformed",
		golden + strings.Repeat("\x00\x00", window):                  "malformed",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%.20q) returned %v, want %q", text, err, want)
		}
	}
}

// No message that parses may crash a machine, in any role.
func FuzzStep(f *testing.F) {
	f.Add([]byte(golden))
	for kind := Prepare; kind <= Notice; kind++ {
		for view := range uint64(3) {
			msg := Message{Kind: kind, View: view, Ballot: view, First: maxNumber, Through: maxNumber, Entries: make([]Entry, 2)}
			f.Add(msg.Append(nil))
		}
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		msg, err := Parse(b)
		if err != nil {
			return
		}
		if again, err := Parse(msg.Append(nil)); err != nil || !reflect.DeepEqual(again, msg) {
			t.Fatalf("%+v came back as %+v, %v", msg, again, err)
		}
		g := newGroup(3)
		g.elect(1, 0, 2)
		g.propose(1, "value")
		g.deliver(0, 1, 2)
		g.observe(2, Verdict{Stand: true, Agreed: true})
		for id := range 3 {
			for msg.From = range 3 {
				g.do(id, func(m *Machine) { m.Step(msg); m.Observe(Verdict{Agreed: true}); m.Tick() })
			}
		}
	})
}
