// Package courier talks to the other servers' plugins over the inner transport, which
// reaches every peer and is as trusted as raft itself. It agrees a key with each, and
// carries the datagrams that UDP does not.
//
// Invariants:
//   - A peer gets nothing but a rare greeting until it has shown that it runs a
//     courier, and again after any call to it has failed.
//   - Greetings may be lost, repeated or cross: the last public key heard counts.
//   - Peers are bounded, and no key leaves but to the Layer.
//
// Any goroutine may call anything, and nothing but Close waits for the network.
package courier

import (
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/work"
)

const (
	// A peer that answers greetings and sends no datagram may have another key by now,
	// and is greeted again this often. How soon a failed call is repeated is up to Call.
	greetEvery = 500 * time.Millisecond
	// A peer that declines is asked this rarely. It greets by itself when that changes.
	declinedFor = time.Minute
	// A peer that has not been called for this long may have become stock raft.
	trustFor = 3 * time.Second
	// maxGuests bounds the peers that are no members, such as a joiner's leader.
	maxGuests = 16
	// closeWait is how long the last datagrams may hold up a shutdown.
	closeWait = 100 * time.Millisecond
)

var errDeclined = errors.New("declined")

// Layer is what the courier uses of [heartbeat.Node].
type Layer interface {
	Deliver(datagram []byte) (answer []byte)
	SetPeerKey(id string, key []byte) error
}

// Config is what a Courier needs.
type Config struct {
	ID string
	// Agrees says that keys are to be agreed. Without it none is ever given to the Layer.
	Agrees bool
	Layer  Layer
	// LocalAddr returns this node's address on the inner transport. Call makes a request
	// there, or fails at once if the peer has had too many.
	LocalAddr func() raft.ServerAddress
	Call      func(raft.Server, *raft.AppendEntriesRequest, *raft.AppendEntriesResponse) error
	Work      *work.Group
	// Open reports whether parcels are taken just now.
	Open func() bool
}

// A Courier is one node's end.
type Courier struct {
	cfg  Config
	self identity
	run  run
	// carrying outlives Config.Work, since a leader's farewell comes after that has stopped.
	carrying *work.Group

	// learning is held from a peer's public key to the Layer's having the key, so that
	// the two end up alike. It is taken before mu, which Carry needs.
	learning sync.Mutex
	mu       sync.Mutex
	peers    map[string]*peer
}

type peer struct {
	member bool
	sought bool
	addr   string
	met    time.Time // when it last showed which run it is
	run    run       // as last greeted
	known  bool      // it runs a courier, as far as the calls since then show

	greeting     bool // one is in flight
	nextGreeting time.Time
}

// New returns a courier with a new key pair.
func New(cfg Config) (*Courier, error) {
	self, err := newIdentity(cfg.ID)
	return &Courier{cfg: cfg, self: self, run: runOf(self.public), carrying: work.New(), peers: make(map[string]*peer)}, err
}

// Close carries no more datagrams, and gives those under way a moment to arrive.
func (c *Courier) Close() {
	c.carrying.Stop()
	c.carrying.Wait(closeWait)
}

// SetMembers sets the other members, and forgets those that have left.
func (c *Courier) SetMembers(members []heartbeat.Peer) {
	c.learning.Lock()
	defer c.learning.Unlock()
	c.mu.Lock()
	former := c.peers
	c.peers = make(map[string]*peer)
	for _, m := range members {
		p := former[m.ID]
		if p == nil {
			p = new(peer)
		}
		if p.member && p.addr != m.Addr {
			p.known, p.nextGreeting = false, time.Time{}
		}
		p.member, p.addr, c.peers[m.ID] = true, m.Addr, p
	}
	var gone []string
	for id, p := range former {
		if c.peers[id] == nil && p.member {
			gone = append(gone, id)
		} else if c.peers[id] == nil {
			c.peers[id] = p
		}
	}
	c.mu.Unlock()
	c.forget(gone...)
}

func (c *Courier) forget(ids ...string) {
	for _, id := range ids {
		if c.cfg.Agrees {
			_ = c.cfg.Layer.SetPeerKey(id, nil) // forgetting cannot fail
		}
	}
}

// Meet makes sure that there is a key for a member, if keys are agreed. Call it often,
// and say whether datagrams pass: if not, the peer may have another key by now.
//
// Unless it is sought, a member that has fallen silent is left to make the next call. Failed
// calls can make a transport back off, and a server that starts greets by itself.
func (c *Courier) Meet(id string, heard, sought bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.peers[id]
	if p == nil {
		return
	}
	p.sought = sought
	doubted := sought && !heard && time.Since(p.met) > greetEvery
	if c.cfg.Agrees && (!p.known || doubted) {
		c.greet(id, p)
	}
}

// Carry is for [heartbeat.Config.Carry].
func (c *Courier) Carry(to heartbeat.Peer, b []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.peers[to.ID]
	switch {
	case p == nil:
		return
	case !p.known || time.Since(p.met) > trustFor:
		if p.sought {
			c.greet(to.ID, p)
		}
		return
	}
	known, content := p.run, parcel{datagram, c.run, to.ID, b}.encode()
	c.carrying.Go(func() {
		receipt, err := c.call(to.ID, to.Addr, raftfacts.Express(raft.ServerID(c.cfg.ID), c.cfg.LocalAddr(), content))
		c.mu.Lock()
		failed := err != nil && !errors.Is(err, raftfacts.ErrNotSent) && !errors.Is(err, raftfacts.ErrClosed)
		if (failed || err == nil && receipt.run != known) && p.run == known {
			p.known = false
			c.greet(to.ID, p)
		} else if err == nil {
			p.met = time.Now()
		}
		c.mu.Unlock()
		if len(receipt.body) > 0 {
			c.cfg.Layer.Deliver(receipt.body)
		}
	})
}

// greet sends a member this run's public key, if it is time to. The lock is held.
func (c *Courier) greet(id string, p *peer) {
	now, addr := time.Now(), p.addr
	if !p.member || p.greeting || now.Before(p.nextGreeting) {
		return
	}
	p.greeting = true
	c.cfg.Work.Go(func() {
		req := raftfacts.Parcel(raft.ServerID(c.cfg.ID), parcel{greeting, c.run, id, c.self.public}.encode())
		receipt, err := c.call(id, addr, req)
		if err == nil && !c.learn(id, receipt) {
			err = errDeclined
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if p.greeting = false; errors.Is(err, errDeclined) && p.met.Before(now) {
			p.known, p.nextGreeting = false, time.Now().Add(declinedFor)
		}
	})
}

func (c *Courier) call(id, addr string, req *raft.AppendEntriesRequest) (parcel, error) {
	var resp raft.AppendEntriesResponse
	content, err := raftfacts.OpenReceipt(&resp, c.cfg.Call(raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(addr)}, req, &resp))
	if err != nil && !errors.Is(err, raftfacts.ErrNoPlugin) {
		return parcel{}, err
	}
	receipt, ok := decode(content)
	if !ok {
		return parcel{}, errDeclined
	}
	return receipt, nil
}

// learn takes the public key of a peer's run, and reports whether it is usable.
func (c *Courier) learn(id string, greeting parcel) bool {
	c.learning.Lock()
	defer c.learning.Unlock()
	if id == "" || len(id) > heartbeat.MaxIDLength || id == c.cfg.ID || greeting.run != runOf(greeting.body) {
		return false
	}
	c.mu.Lock()
	p := c.peers[id]
	news := p == nil || p.run != greeting.run
	c.mu.Unlock()
	var key []byte
	if news && c.cfg.Agrees {
		var err error
		if key, err = c.self.agree(id, greeting.body); err != nil {
			return false
		}
	}

	c.mu.Lock()
	var evicted []string
	if p == nil {
		p, evicted = new(peer), c.evictGuest()
		c.peers[id] = p
	}
	p.run, p.known, p.met, p.nextGreeting = greeting.run, true, time.Now(), time.Time{}
	c.mu.Unlock()
	c.forget(evicted...)
	return key == nil || c.cfg.Layer.SetPeerKey(id, key) == nil
}

// evictGuest makes room for one more, and returns whom that cost. The lock is held.
func (c *Courier) evictGuest() []string {
	guests, oldest := 0, ""
	for id, p := range c.peers {
		if !p.member {
			if guests++; oldest == "" || p.met.Before(c.peers[oldest].met) {
				oldest = id
			}
		}
	}
	if guests < maxGuests {
		return nil
	}
	delete(c.peers, oldest)
	return []string{oldest}
}

// Serve returns the receipt for a peer's parcel.
func (c *Courier) Serve(from string, content []byte) []byte {
	p, ok := decode(content)
	switch {
	case !ok || p.to != c.cfg.ID:
		return nil
	case !c.cfg.Open():
		c.mu.Lock()
		defer c.mu.Unlock()
		if sender := c.peers[from]; sender != nil { // it will not ask again soon, so this node must
			sender.known, sender.nextGreeting = false, time.Time{}
		}
		return nil
	case p.kind == greeting && c.learn(from, p):
		return parcel{kind: greeting, run: c.run, body: c.self.public}.encode()
	case p.kind == greeting:
		return nil
	}
	c.mu.Lock()
	sender := c.peers[from]
	stranger := sender == nil || sender.run != p.run
	if !stranger {
		sender.met = time.Now()
	}
	c.mu.Unlock()
	if stranger { // an unknown run makes the sender greet again
		return parcel{kind: datagram}.encode()
	}
	return parcel{kind: datagram, run: c.run, body: c.cfg.Layer.Deliver(p.body)}.encode()
}
