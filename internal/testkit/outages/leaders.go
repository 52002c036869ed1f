package outages

// lostLeaders are the outages in which only the leader fails.
func lostLeaders() []Outage {
	crash := Outage{Name: "The leader crashes", Target: 50 * ms, Mapped: true, strike: func(t *trial) { t.leader.Kill() }}
	return append(crash.inEveryGroup(7),
		Outage{Name: "The leader loses power", Target: 100 * ms, Mapped: true, strike: func(t *trial) { t.leader.Crash() }},
		Outage{Name: "The leader hangs", Target: 100 * ms, Mapped: true, strike: func(t *trial) { t.leader.Host.Pause() }},
		Outage{Name: "The leader shuts down", Target: 50 * ms, Mapped: true, strike: func(t *trial) { t.leader.Raft().Shutdown() }},
	)
}
