package dynatune

import "github.com/raftdynatune/raft-dynatune/tuning"

// ineffective returns the settings that are defeated by another setting, or by the lack of
// a socket. They are no errors, since programs that were released with them must still start.
func (c *Config) ineffective(socketless bool, unsent error) (found []IneffectiveSetting) {
	note := func(setting string, set bool, reason string) {
		if set {
			found = append(found, IneffectiveSetting{Setting: setting, Reason: reason})
		}
	}
	tolerates, rule := c.PauseTolerance > 0, presetOf(c.Tuning)
	switch {
	case unsent != nil:
		reason := "the node runs as stock raft: " + unsent.Error()
		note("Resolve", c.Resolve != nil, reason)
		note("PauseTolerance", tolerates, reason)
		note("Tuning", c.Tuning != tuning.Config{}, reason)
		note("Priority", c.Priority != 0, reason)
		note("Rebalance", c.Rebalance > 0, reason)
		note("DisableEarlyElection", c.DisableEarlyElection, reason)
		note("StallTimeout", c.StallTimeout > 0, reason)
		return found
	case c.DisableSuccession:
		note("PauseTolerance", tolerates, "DisableSuccession leaves elections to raft's timers, which cannot tell a pause from a failure")
		note("Priority", c.Priority != 0 && c.Rebalance == 0, "DisableSuccession leaves elections to raft's timers, which follow no order")
		note("DisableEarlyElection", c.DisableEarlyElection, "DisableSuccession already leaves every election to raft's timers")
	case rule == tuning.Paper():
		note("PauseTolerance", tolerates, "tuning.Paper treats every silence alike; use the default rule or tuning.JitterOnly")
	case rule == tuning.Fixed():
		note("PauseTolerance", tolerates, "tuning.Fixed waits HeartbeatTimeout for every silence")
	case socketless && c.Dial == nil:
		note("PauseTolerance", tolerates, "the raft address is not host:port, so no probe can tell a pause from a failure; set Dial")
	}
	note("Resolve", socketless && c.Resolve != nil, "the raft address is not host:port, so there is no UDP socket; set BindAddr")
	note("MaxAllowance", c.MaxAllowance > 0 && (rule == tuning.Paper() || rule == tuning.Fixed()), "tuning.Paper and tuning.Fixed learn no allowance")
	if t := c.Tuning; rule == tuning.Fixed() {
		const reason = "tuning.Fixed never tunes"
		note("Tuning.Deviations", t.Deviations != 0, reason)
		note("Tuning.Arrival", t.Arrival != 0, reason)
		note("Tuning.Floor", t.Floor != 0, reason)
		note("Tuning.Ceiling", t.Ceiling != 0, reason)
		note("Tuning.FixedK", t.FixedK != 0, reason)
		note("Tuning.MinSamples", t.MinSamples != 0, reason)
	} else {
		note("Tuning.Arrival", t.Arrival != 0 && t.FixedK != 0, "Tuning.FixedK sets K whatever the loss")
	}
	return found
}

// presetOf clears all that a host can adjust, which leaves only the choice of rule.
func presetOf(c tuning.Config) tuning.Config {
	c.Deviations, c.Arrival, c.MinSamples, c.MaxSamples, c.FixedK = 0, 0, 0, 0, 0
	c.Floor, c.Ceiling, c.MinInterval, c.MaxInterval = 0, 0, 0, 0
	return c
}
