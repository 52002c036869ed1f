package statushttp

import "strings"

// Help returns one sentence on a metric, for a host that writes its own Prometheus page. The name is as
// [Handler] gives it, such as "raft_dynatune_armed". The sentence is empty if the metric is not the plugin's.
func Help(name string) string {
	own, found := strings.CutPrefix(name, "raft_dynatune_")
	if !found {
		return ""
	}
	return help[own]
}

// help describes each metric, by its name without the prefix "raft_dynatune_".
var help = map[string]string{
	"armed":          "1 if fast failover would replace the leader now.",
	"backstop":       "1 while the backstop keeps the plugin off on this server.",
	"allowance":      "The allowance for a paused process or a frozen host of the leader's, in milliseconds.",
	"peer_udp":       "1 if datagrams pass to and from the peer on UDP.",
	"peer_carrier":   "1 if datagrams pass to and from the peer on raft's transport.",
	"peer_rtt":       "The mean round trip to the peer, in milliseconds.",
	"peer_deviation": "The standard deviation of the round trip to the peer, in milliseconds.",
	"peer_loss":      "The share of heartbeats that are lost, from 0 to 1.",
	"peer_timeout":   "The tuned time-out, in milliseconds.",
	"peer_interval":  "The interval between heartbeats, in milliseconds.",
	"peer_k":         "The number of heartbeats that are due within the tuned time-out.",

	"suspicions":    "The times that this server began to suspect a leader or a candidate, or saw a transfer.",
	"suspected":     "The suspicions of this server, by their cause.",
	"needless":      "The terms that this server won from a leader which came back within twice HeartbeatTimeout.",
	"successions":   "The times that the plugin made this server stand for election.",
	"fallbacks":     "The times that this server, as leader, found a live peer silent on UDP.",
	"backstops":     "The times that the backstop switched the plugin off.",
	"reloads":       "The times that the watcher changed raft's time-outs.",
	"missed_events": "The events that OnEvent was too slow for, or panicked at.",
	"dropped":       "The datagrams that were discarded, by the reason.",
}
