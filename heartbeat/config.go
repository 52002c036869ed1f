// Package heartbeat is a failure detector for leader-based protocols that tunes
// itself to the network.
//
// Each process runs one [Node] on one UDP socket. The host protocol says who
// leads which term. The leader's node paces authenticated heartbeats to each
// follower; each follower measures its path, chooses its own time-out and pace
// with package tuning, and suspects the leader when it falls silent. Followers
// tell each other of their suspicions. Each acknowledgement promises to elect
// nobody else for a while, which gives the leader a lease.
//
// The package decides nothing about consensus: it says when to act, and the
// host acts. One that never calls [Node.HasLease] may ignore the promises.
// docs/heartbeat.md is the guide.
package heartbeat

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

const (
	// MaxIDLength is the longest node ID, in bytes.
	MaxIDLength = wire.MaxIDLength
	// MaxPayload is the most that a heartbeat or a report carries for the host.
	MaxPayload = wire.MaxPayload
	// MaxPeers is the most peers that a node keeps state for.
	MaxPeers = 256
)

var (
	// ErrConfig is wrapped by every error that describes a bad setting.
	ErrConfig = errors.New("invalid configuration")
	// ErrClosed is returned by a call that was waiting when the node closed.
	ErrClosed = errors.New("heartbeat: node closed")
)

func configError(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrConfig, fmt.Sprintf(format, args...))
}

// Mode says how much a node does.
type Mode uint8

const (
	// Active measures, tunes and promises.
	Active Mode = iota
	// Passive measures and computes the tuned values, but keeps to the
	// configured time-out, makes no promise and reports no suspicion. The
	// followers of a passive leader keep to their configured time-outs too.
	Passive
	// Silent sends nothing and ignores what arrives. Promises already made
	// still hold.
	Silent
)

// A Peer is a member of the group.
type Peer struct {
	ID string
	// Addr is what [Config.Resolve] turns into a socket address.
	Addr string
	// NonVoter marks a peer that gets heartbeats but is part of no quorum.
	NonVoter bool
}

// Config configures a [Node]. ID, Conn and Keys are required.
//
// Callbacks are called with no lock held and may call any method but Close.
// They run on the node's own goroutines, so they must not wait for I/O.
type Config struct {
	// ID names this node in its group, in 1 to [MaxIDLength] bytes.
	ID string
	// Conn is the socket. Once New has succeeded, the node closes it.
	Conn net.PacketConn
	// Keys are up to 8 shared secrets of 16 to 64 bytes. The first signs and
	// all verify.
	Keys [][]byte
	// InsecureNoKeys permits an empty Keys. Anyone who can reach the socket
	// can then depose the leader.
	InsecureNoKeys bool
	// PeerKeys permits an empty Keys too. The host then gives the key for each peer
	// to [Node.SetPeerKey], and no datagram passes without one.
	PeerKeys bool
	// Priority moves this node up the line of succession: higher goes first, and among
	// equals the quicker.
	Priority int
	// Rebalance is how long another voter must have been clearly better than this leader
	// before [Node.Heirs] says so. The default is never.
	Rebalance time.Duration
	// Timeout is the configured time-out: Et until a path is tuned, and its
	// ceiling afterwards. Default 1 s.
	Timeout time.Duration
	// Tuning selects the rule. The zero value is the default.
	Tuning tuning.Config
	// Mode is the mode to start in.
	Mode Mode
	// Resolve finds a peer's socket. It runs on a goroutine of its own, and
	// again whenever the peer stops answering. By default Peer.Addr is read as
	// host:port, with [NewResolver].
	Resolve func(ctx context.Context, peer Peer) (net.Addr, error)
	// Dial, if set, opens a TCP connection to a Peer.Addr on which the peer's process
	// listens, or to the IP address that this was last resolved to. A follower calls it when
	// a heartbeat is overdue, and closes the connection at once: see [Cause]. Without it
	// a silence is [CauseSilent], unless a new run of the leader is heard.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
	// PauseTolerance is the least time for which a leader that is only paused is waited
	// for. It is at most Timeout, and has no effect without Dial.
	PauseTolerance time.Duration
	// MaxAllowance bounds the waits that are learned from stalls. Default half of Timeout.
	MaxAllowance time.Duration
	// AllowanceCeiling, if set, cuts those waits off sooner on this node. Unlike a lower
	// MaxAllowance, it does not change which stalls are remembered and passed on.
	AllowanceCeiling time.Duration
	// Patient gives three times Timeout to every leader that may still be running and believe that it leads, so that the host's own timers go first.
	// Only one that has resigned, restarted or refused a probe is suspected sooner.
	Patient bool
	// Retractions lets this node, as leader, free a follower from a long promise, such
	// as the one that it assumes after a restart. A host that counts promises itself
	// must then heed [Ack.Retracts].
	Retractions bool
	// HostTerms says that the host does not enter a term just because the node has.
	// The host then reports its own with [Node.Advance], and that one is the truth:
	// whatever else the node believes of terms and leaders gives way to a live
	// leader of the host's term, once its source has been silent for Timeout.
	// Reports of later terms count too, so the host must stand for a term above theirs.
	HostTerms bool
	// Lease is for this module's raft plugin only. Other hosts leave it nil, and the node keeps a book of its own.
	// A book that is given learns the members, the time-out, the stored term and the term that is led from
	// its host alone: call its SetMembers, SetTimeout, Start and Lead before the node's methods of those names.
	Lease *lease.Book

	// Carry, if set, takes a datagram to a peer that does not answer on UDP, by any
	// means: it gives it to the peer's [Node.Deliver], and that one's answer to this
	// node's. It may lose or reorder them, and must not block or keep the datagram.
	Carry func(to Peer, datagram []byte)
	// Accept, if set, is given the payload of each heartbeat first. One that it
	// refuses is dropped as of an unknown version, and changes nothing.
	Accept func(payload []byte) bool
	// OnBeat, if set, is given each new heartbeat that is not from a past
	// term. The host answers it, then or later, with [Node.Answer]. If OnBeat
	// is nil, the node accepts all of them.
	OnBeat func(Beat)
	// OnAck, if set, is given each new answer to this leader's heartbeats.
	OnAck func(Ack)
	// OnReturn, if set, is called when a member answers after a silence, or is heard as a new
	// run. Connections to it may then be dead, and calls that have failed may succeed.
	OnReturn func(Return)
	// Testimony, if set, returns the payload of this node's suspicion reports.
	// It is asked again for each repeat.
	Testimony func() []byte
}

// A Return is news of a member that is back.
type Return struct {
	From string
	// RTT is the latest round trip to it, or 0 if none has been measured.
	RTT time.Duration
	// Restarted says that an earlier run of it has been heard, and is over.
	Restarted bool
}

// A Mark is a point in one node's order of events. It orders a heartbeat
// against a call without a clock.
type Mark uint64

// A Beat is a heartbeat as its receiver sees it.
type Beat struct {
	From string
	Term uint64
	// Passive says that the leader only measures.
	Passive bool
	// Payload is what the leader gave to [Node.Lead]. It is valid only until
	// OnBeat returns.
	Payload []byte
	// RTT and Loss are the path's mean round trip, and its share of heartbeats lost.
	RTT  time.Duration
	Loss float64

	asked question
}

// An Ack is a follower's answer to a heartbeat.
type Ack struct {
	From string
	// Term is the follower's term. It is the leader's if OK, and else tells
	// the leader that it has been overtaken.
	Term uint64
	OK   bool
	// Passive says that the follower only measures.
	Passive bool
	// Mark and Sent say when the heartbeat was sent, and RTT how long ago.
	Mark Mark
	Sent time.Time
	RTT  time.Duration
	// Promise is how long after Sent the follower elects nobody else. It is
	// already shortened for clock drift.
	Promise time.Duration
	// Retracts says that the follower's other promises so far no longer count, nor any
	// in the answer to something already sent. It is freed once OnAck has returned.
	Retracts bool
	// Timeout is the silence after which the follower will suspect, and
	// Interval the pace at which it gets heartbeats.
	Timeout, Interval time.Duration
	// Loss is the recent share of heartbeats that got no answer.
	Loss float64
}
