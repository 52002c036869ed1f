package outages

import (
	"fmt"
	"time"
)

// farRTT is the round trip of a group that spans continents.
const farRTT = 100 * ms

// vary returns the same outage under a longer name, and off the map.
func (o Outage) vary(how string) Outage {
	o.Name, o.Mapped = o.Name+", "+how, false
	return o
}

// by varies the faults.
func (o Outage) by(how string, strike func(*trial)) Outage {
	o.strike = strike
	return o.vary(how)
}

// within gives a variation a target of its own.
func (o Outage) within(target time.Duration) Outage {
	o.Target = target
	return o
}

func (o Outage) withGivenKeys() Outage {
	o.group.givenKeys = true
	return o.vary("given keys")
}

func (o Outage) withVoters(n int) Outage {
	o.group.voters = n
	return o.vary(fmt.Sprint(n, " voters"))
}

func (o Outage) withoutUDP() Outage {
	o.group.noUDP = true
	return o.vary("no UDP")
}

func (o Outage) withoutStore() Outage {
	o.group.noStore = true
	return o.vary("no StableStore")
}

// afterIdling leaves the client's write as the only one.
func (o Outage) afterIdling() Outage {
	strike := o.strike
	return o.by("in an idle group", func(t *trial) {
		t.quiet.Store(true)
		t.sleepAbout(3 * time.Second)
		strike(t)
	})
}

// farApart lengthens every link, and adds so many round trips to the target.
func (o Outage) farApart(roundTrips int) Outage {
	o.group.rtt = farRTT
	o.Target += time.Duration(roundTrips) * farRTT
	return o.vary("100 ms round trip")
}

// inEveryGroup returns the outage and its variations by keys, size, distance and network.
func (o Outage) inEveryGroup(roundTrips int) []Outage {
	return []Outage{o, o.withGivenKeys(), o.withVoters(5), o.withVoters(7), o.farApart(roundTrips), o.withoutUDP()}
}
