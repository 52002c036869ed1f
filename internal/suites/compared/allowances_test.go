package compared

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simcluster"
)

// An allowance is a cost that docs/limits.md lists under "Weaker or slower than
// stock". Each is granted by the fault that it is documented for, up to its bound there.
type allowance string

const (
	firstStall        allowance = "the first stall of a leader causes an election"
	stallElection     allowance = "that election holds up commits"
	defeatedSuccessor allowance = "a second fault defeats or slows the successor"
	spoiledElection   allowance = "the last entries of the leader spoil that election"
	blockedTCP        allowance = "a leader whose TCP alone is blocked is replaced late"
	hiddenHang        allowance = "a leader that reconnects keeps its followers while its disk hangs"
	fullChannel       allowance = "the successor waits for its NotifyCh"
	deadPool          allowance = "an election meets warm connections that have died"
	heldVote          allowance = "a restarted voter holds its vote"
	rttStep           allowance = "a step of the round trip holds up commits"
	rttStepAndNoUDP   allowance = "UDP is lost during that step"
	noLastContact     allowance = "a broken pipeline is no contact"
	failedTransfer    allowance = "a transfer that fails holds up commits"
	warmConnections   allowance = "voters keep connections open to each other"
	spareConnections  allowance = "more calls are in flight while streams are slow, or carry datagrams"
	probing           allowance = "an overdue leader is probed"
	handedOver        allowance = "a leader hands over for a stall of its own"
	rebalanced        allowance = "Rebalance moves the lead away from a slow disk"
)

const (
	warmPerPeer         = 3
	sparePerFollower    = 2 * 12 // to it and from it
	failoverTrips       = 4
	spareDialsPerSecond = 10 // for each follower
	probesInARow        = 10
	probesPerSecond     = 2
	// learnedStall is the least that a group allows for, once it has seen a stall.
	learnedStall = 500 * ms
	spoiledWait  = 200 * ms
)

// A grant counts for each span that begins by the time that it runs out.
type grant struct {
	allowance allowance
	figure    figure
	amount    float64
	until     time.Time
	void      func() bool // if set, says that the grant does not apply after all
}

func (s *stage) allow(a allowance, f figure, amount int) {
	g := grant{allowance: a, figure: f, amount: float64(amount), until: time.Now()}
	if f == dials {
		g.amount /= float64(s.shape.voters)
	}
	s.grants = append(s.grants, g)
}

// allowWait grants a time without commits. Waits of one kind that overlap count once.
func (s *stage) allowWait(a allowance, wait time.Duration) {
	until := time.Now().Add(wait)
	for _, g := range s.grants {
		if g.allowance == a {
			wait = min(wait, max(0, until.Sub(g.until)))
		}
	}
	s.grants = append(s.grants, grant{allowance: a, figure: outage, amount: wait.Seconds(), until: until})
}

// A stall is the situation in which one of the leader's began.
type stall struct {
	began    time.Time
	term     uint64
	move     int
	impaired bool
}

func (s *stage) beginStall() stall {
	return stall{time.Now(), s.Term(), len(s.struck) - 1, s.impaired()}
}

// allowStall is for a stall of the leader, once its length is known.
func (s *stage) allowStall(st stall, how fault.Kind, length time.Duration) {
	began, term, rtt := st.began, st.term, 2*s.link.Delay
	failover := failoverTrips * rtt
	var stood atomic.Bool
	// A stalled disk keeps a successor in the old term.
	storesTerm := func(n *node) bool { return n.Running() && n.Raft().State() == raft.Candidate }
	time.AfterFunc(time.Until(began.Add(length+rtt+s.voteWrite)), func() { stood.Store(s.Term() > term || slices.ContainsFunc(s.Nodes, storesTerm)) })
	lost := func() bool {
		return stood.Load() && !slices.ContainsFunc(s.Elections(), func(e simcluster.Election) bool {
			harmed := slices.ContainsFunc(s.harms, func(h harm) bool { return h.node == e.Node })
			return e.Term == term+1 && e.At.Sub(began) < length+failover && !harmed
		})
	}
	last := len(s.struck) - 1 // the move that has ended a cut is no further fault
	secondFault := func() bool {
		return st.impaired || s.struckNear(st.move, last, heartbeat.MaxPromise, length+failover+spoiledWait+failover)
	}
	add := func(a allowance, wait time.Duration, applies func() bool) {
		s.grants = append(s.grants, grant{a, outage, wait.Seconds(), began.Add(length + wait), func() bool { return !applies() }})
	}
	add(defeatedSuccessor, s.stockElection(), func() bool { return lost() && secondFault() })
	if s.allowFirstStall(how, began, length) {
		add(stallElection, failover, stood.Load)
		add(spoiledElection, spoiledWait+failover, func() bool { return lost() && !secondFault() })
	}
}

// allowFirstStall grants an election for a stall that stock raft waits out, unless the
// group has learned to wait as long. It reports whether it did.
func (s *stage) allowFirstStall(how fault.Kind, began time.Time, length time.Duration) bool {
	covered := length <= s.stalled[how]
	if length < 2*s.shape.lease() { // a longer one teaches nothing
		s.stalled[how] = max(s.stalled[how], learnedStall)
		if s.stalledLong {
			s.stalled[how] = max(s.stalled[how], length)
		}
		s.stalledLong = s.stalledLong || length > learnedStall
	}
	if covered || length >= s.shape.lease() {
		return false
	}
	s.grants = append(s.grants, grant{allowance: firstStall, figure: elections, amount: 1, until: began.Add(length)})
	return true
}

// impaired reports whether a fault stands beside the stall of the leader.
func (s *stage) impaired() bool {
	asleep := func(n *node) bool { return time.Now().Before(s.resumes[n]) }
	return len(s.harms) > 0 || len(s.cuts) > 0 || s.link.Loss > 0 || s.voteWrite > 0 || slices.ContainsFunc(s.followers(), asleep)
}

// struckNear reports whether another move came between the first and the last of a fault, or so shortly before or after the first.
func (s *stage) struckNear(first, last int, before, after time.Duration) bool {
	at := s.struck[first]
	earlier := first > 0 && at.Sub(s.struck[first-1]) < before
	later := last+1 < len(s.struck) && s.struck[last+1].Sub(at) < after
	return earlier || last > first+1 || later
}

// stockElection is twice HeartbeatTimeout and twice ElectionTimeout.
func (s *stage) stockElection() time.Duration { return 4 * s.shape.timeout() }

// allowBlockedTCP grants the time until the leader steps down: a lease, and 0.4 more
// for each percent of loss.
func (s *stage) allowBlockedTCP() {
	s.leaderBlocked = time.Now()
	s.allowWait(blockedTCP, time.Duration(float64(s.shape.lease())*(1+0.4*100*s.link.Loss)))
}

// allowHiddenHang grants the default StallTimeout and one check, if dead connections cost a stock leader its followers meanwhile.
func (s *stage) allowHiddenHang() {
	began, wait := time.Now(), s.shape.timeout()*11/2
	s.grants = append(s.grants, grant{hiddenHang, outage, wait.Seconds(), began.Add(wait), func() bool {
		return s.leaderDropped.Before(began.Add(-s.stockElection())) || s.leaderDropped.After(began.Add(wait))
	}})
}

// allowHandover grants one election for a server whose disk or state machine is struck, if that server then hands over for a stall.
func (s *stage) allowHandover(n *node) {
	began := time.Now()
	s.grants = append(s.grants, grant{handedOver, elections, 1, began, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return !slices.ContainsFunc(s.stalls, func(h handover) bool { return h.from == string(n.ID) && h.at.After(began) })
	}})
}

// allowDeadPool grants an election within stock's time two overdue calls: one for the votes, and one for the first entry.
func (s *stage) allowDeadPool() {
	term, overdue := s.Term(), 270*ms+failoverTrips*2*s.link.Delay
	s.grants = append(s.grants, grant{deadPool, outage, 2 * overdue.Seconds(), time.Now().Add(s.stockElection()), func() bool { return s.Term() == term }})
}

// allowHandshake grants a new connection and a call on it, if commits are still waiting for a longer
// promise. If those two round trips outlast raft's lease, it grants an election too.
func (s *stage) allowHandshake() {
	if !slices.ContainsFunc(s.grants, func(g grant) bool { return g.allowance == rttStep && time.Now().Before(g.until) }) {
		return
	}
	rtt, term := 2*s.link.Delay, s.Term()
	if s.allowWait(rttStepAndNoUDP, 2*rtt); 2*rtt > s.shape.lease() {
		s.allow(rttStepAndNoUDP, elections, 1)
		wait := s.stockElection()
		s.grants = append(s.grants, grant{rttStepAndNoUDP, outage, wait.Seconds(), time.Now().Add(wait), func() bool { return s.Term() == term }})
	}
}

// allowNoLastContact is for a follower whose connections close. It grants an election if the leader is
// then still dialling one that has just restarted, over a path on which that takes about as long as raft's lease.
func (s *stage) allowNoLastContact() {
	dial, term, wait := 4*s.link.Delay, s.Term(), s.stockElection()
	if time.Since(s.revived) < dial && dial > s.shape.lease()-s.shape.timeout()/5 {
		s.allow(noLastContact, elections, 1)
		s.grants = append(s.grants, grant{noLastContact, outage, wait.Seconds(), time.Now().Add(wait), func() bool { return s.Term() == term }})
	}
}

// allowRewarming grants the dials that replace the warm connections from and to some voters.
func (s *stage) allowRewarming(voters int) {
	s.allow(warmConnections, dials, voters*2*warmPerPeer*(s.shape.voters-1))
}

// allowSpareConnections is for a role whose streams stall or carry datagrams. It grants
// each follower's share once an episode.
func (s *stage) allowSpareConnections(who role) {
	followers := s.shape.voters - 1 - s.spared
	if who >= nextFollower {
		followers = min(followers, 1)
	}
	s.spared += followers
	s.allow(spareConnections, connections, sparePerFollower*followers)
	s.allow(spareConnections, dials, sparePerFollower*followers)
}

// allowSteadyTraffic grants the warm connections, and the probes that were in fact made.
func (s *stage) allowSteadyTraffic(from mark) {
	peers := s.shape.voters - 1
	s.allow(warmConnections, connections, 2*warmPerPeer*peers)
	s.allow(spareConnections, dials, int(spareDialsPerSecond*time.Since(from.at).Seconds())*s.spared)
	ration := probesInARow + int(probesPerSecond*time.Since(from.at).Seconds())
	s.allow(probing, dials, min(s.mark().probes-from.probes, ration*peers))
}

// wantedHandovers counts those since a mark that a slow disk called for, and at most one for each
// disk. The servers are otherwise alike, so any other handover is a needless election.
func (s *stage) wantedHandovers(from mark) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	wanted := make(map[int]bool)
	for _, due := range s.slowed {
		i := slices.IndexFunc(s.handovers, func(h handover) bool { return h.from == due.from && !h.at.Before(due.at) })
		if i >= 0 && !s.handovers[i].at.Before(from.at) {
			wanted[i] = true
		}
	}
	return len(wanted)
}

// allowed returns what is granted for a figure, from a mark until now.
func (s *stage) allowed(f figure, from mark) map[allowance]float64 {
	amounts := make(map[allowance]float64)
	for _, g := range s.grants {
		if g.figure == f && !g.until.Before(from.at) && (g.void == nil || !g.void()) {
			amounts[g.allowance] += g.amount
		}
	}
	if wanted := s.wantedHandovers(from); f == elections && wanted > 0 {
		amounts[rebalanced] = float64(wanted)
	}
	if s.mark().elections == from.elections { // nobody needed a vote
		delete(amounts, heldVote)
	}
	return amounts
}
