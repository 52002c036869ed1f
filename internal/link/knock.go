package link

import (
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// A knock is an express call of no effect, mostly to a peer that is present. Knocks end a doubt,
// by using up dead connections until one is answered. They also keep live connections in
// the pool, so that a successor's vote requests pay for no handshake.
const (
	// One connection is for the vote and the pipeline, and the rest are for heartbeats.
	// Most hosts pool no more.
	warmConnections = 3
	// A peer that answers such a knock sooner than this is only busy, and more would add to its load.
	knockLateness = time.Second
	// Where dials hang, each warming causes the doubt that calls for the next. So they are spaced.
	rewarmAfter = 20 * time.Second
)

// Tend tells the link whom the heartbeat layer hears. Call it several times a second.
// Unless term is 0, connections to the voters are kept warm. A new term has used them up.
func (b *Link) Tend(peers []heartbeat.PeerStatus, term uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	for _, status := range peers {
		l := b.lines[raft.ServerID(status.ID)]
		if l == nil {
			continue
		}
		l.present = status.Reachable
		if l.present {
			l.rtt = status.Params.RTT
		}
		b.knockIfDoubted(l)
		if term != l.term {
			l.term, l.cold = term, now
		}
		// A failed call can make a transport back off, so the peer must have been heard since.
		alive := l.present && !l.inDoubt() && !status.Heard.Before(l.cold)
		if term == 0 || status.NonVoter || l.cold.IsZero() || !alive {
			continue
		}
		l.cold, l.warmed = time.Time{}, now
		b.knock(l, warmConnections, now)
	}
}

// knock sends some side by side. The lock is held.
func (b *Link) knock(l *line, count int, now time.Time) {
	for range min(count, maxRunning-l.running) {
		to := l.home
		l.expressSent = now
		b.g.Work.Go(func() { _, _ = b.g.Ask(guard.Knock, to, []byte{0}) }) // some fast paths need content
	}
}

// Reaches reports whether this node's calls would reach a quorum without the leader. Only a
// voter that is heard and yet answers no call counts against that, since an absent one is no fault of this node's.
func (b *Link) Reaches(peers []heartbeat.PeerStatus, leader string, quorum int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, reached, blocked := time.Now(), 1, false
	for _, status := range peers {
		switch l := b.lines[raft.ServerID(status.ID)]; {
		case l == nil || !l.present || status.NonVoter || status.ID == leader:
		case l.inDoubt() && now.Sub(l.doubted) > l.overdue():
			blocked = true
		default:
			reached++
		}
	}
	return !blocked || reached >= quorum
}

// Silent returns the voters that the layer does not hear, and whose calls fail or have long had no answer.
// It knows of none unless the plugin is on, since raft's calls then pass the link by.
func (b *Link) Silent() (ids []raft.ServerID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.servers {
		if l := b.lines[s.ID]; b.g.On() && s.Suffrage == raft.Voter && !l.present && l.missing(time.Now()) {
			ids = append(ids, s.ID)
		}
	}
	return ids
}

// StreamsClosed notes that the inner transport has closed its connections.
func (b *Link) StreamsClosed() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range b.lines {
		l.term = 0
	}
}

// Doubt notes that a connection to a peer may be dead, although others work.
func (b *Link) Doubt(id raft.ServerID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.lines[id]; l != nil {
		l.doubt(time.Now())
		b.knockIfDoubted(l)
	}
}

// needsKnocks reports whether the peer is in doubt, and is heard. A peer that is not heard gets them too
// while an append waits and calls fail, since that append may make no attempt of its own. They share one back-off.
func (l *line) needsKnocks() bool {
	return l.inDoubt() && (l.present || l.holding > 0 && l.retries.failing())
}

// knockIfDoubted makes sure that a peer which needs knocks gets them. The lock is held.
func (b *Link) knockIfDoubted(l *line) {
	if l.needsKnocks() && !l.knocking {
		l.knocking = b.g.Work.Go(func() { b.knockUntilAnswered(l) })
	}
}

// knockUntilAnswered starts with a knock for each connection in the pool, and then backs off.
// It does not heed the budget, which calls on dead connections may have used up.
func (b *Link) knockUntilAnswered(l *line) {
	var doubted time.Time
	for {
		b.cpu.AwaitSimulatedResume()
		b.mu.Lock()
		now := time.Now()
		l.knocking = b.g.On() && l.needsKnocks() && !l.gone
		switch {
		case !l.knocking:
			b.mu.Unlock()
			return
		case !doubted.Equal(l.doubted) && !l.retries.failing():
			doubted = l.doubted
			b.knock(l, l.knocks(), now)
		case !now.Before(l.nextKnock()):
			b.knock(l, 1, now)
		}
		news, wait := l.news.Wait(), max(l.nextKnock().Sub(now), l.grace())
		b.mu.Unlock()

		select {
		case <-news:
		case <-time.After(wait):
		case <-b.g.Work.Done():
			return
		}
	}
}
