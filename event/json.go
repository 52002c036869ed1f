package event

import (
	"encoding/json"
	"math"
	"time"
)

// fields is an Event without its methods.
type fields Event

type document struct {
	fields
	OutageMs          float64 `json:",omitempty"`
	StalledMs         float64 `json:",omitempty"`
	PauseAllowanceMs  float64 `json:",omitempty"`
	FreezeAllowanceMs float64 `json:",omitempty"`
	Text              string
}

// MarshalJSON leaves out the fields that are empty, and adds the sentence as Text. Durations are
// in milliseconds, under names that end in Ms.
func (e Event) MarshalJSON() ([]byte, error) {
	ms := func(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
	return json.Marshal(document{fields(e), ms(e.Outage), ms(e.Stalled), ms(e.PauseAllowance), ms(e.FreezeAllowance), e.String()})
}

// UnmarshalJSON reads what MarshalJSON writes.
func (e *Event) UnmarshalJSON(text []byte) error {
	var d document
	if err := json.Unmarshal(text, &d); err != nil {
		return err
	}
	duration := func(ms float64) time.Duration { return time.Duration(math.Round(ms * float64(time.Millisecond))) }
	*e = Event(d.fields)
	e.Outage, e.Stalled = duration(d.OutageMs), duration(d.StalledMs)
	e.PauseAllowance, e.FreezeAllowance = duration(d.PauseAllowanceMs), duration(d.FreezeAllowanceMs)
	return nil
}
