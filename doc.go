// Package dynatune makes an unmodified hashicorp/raft fail over in about three
// round trips.
//
// It wraps the raft transport, sends heartbeats over a UDP socket of its own,
// and tunes each follower's time-out to the round-trip time and loss that it
// measures. When a quorum has lost the leader, one agreed successor stands for
// election. A lease keeps the old leader from verifying itself meanwhile.
// Adopting it takes two calls around [raft.NewRaft]:
//
//	trans, err := dynatune.NewTransport(tcp, dynatune.Config{Raft: conf})
//	r, err := raft.NewRaft(conf, trans.TrackFSM(fsm), logs, stable, snaps, trans)
//	watcher, err := dynatune.Watch(r, trans)
//
// Forward requests through [Watcher.WithLeader], so that none waits for a lost leader.
// Call [Watcher.ReadBarrier] before each read and each check of authority, on any
// server. Until the host does that, set [Config.UnguardedReads] on every voter.
//
// r.Shutdown().Error() stops everything. The servers agree on keys by themselves.
// Where UDP does not pass, the datagrams take raft's own transport; a peer that
// runs without the plugin gets stock heartbeats.
//
// docs/guarantees.md states what holds, and docs/limits.md what is weaker than in stock raft.
package dynatune
