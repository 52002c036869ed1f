package link

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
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
	// maxGuests bounds the peers that are no members, such as a joiner's leader. Further ones are declined.
	maxGuests = 16
	// closeWait is how long the last datagrams may hold up a shutdown.
	closeWait = 100 * time.Millisecond
)

var errDeclined = errors.New("declined")

// A layer is what the courier uses of [heartbeat.Node].
type layer interface {
	Deliver(datagram []byte) (answer []byte)
	SetPeerKey(id string, key []byte) error
}

// An asker is [guard.Guard.Ask].
type asker func(guard.Kind, raft.Server, []byte) ([]byte, error)

// A Courier talks to the other servers' plugins over the inner transport, which reaches every peer
// and is as trusted as raft itself. It agrees a key with each, and carries the datagrams that UDP does not.
//
// A peer gets nothing but a rare greeting until it has shown that it runs a courier, and again after
// any call to it has failed. Greetings may be lost, repeated or cross: the last public key heard counts.
type Courier struct {
	// Shut makes the courier decline all parcels.
	Shut atomic.Bool

	id    string
	layer layer
	ask   asker
	// agrees says that keys are to be agreed. Without it none is ever given to the layer.
	agrees bool
	self   wire.Identity
	run    run
	// carrying outlives the plugin's other work, since a leader's farewell comes after that has stopped.
	carrying *work.Group

	// learning is held from a peer's public key to the layer's having the key, so that
	// the two end up alike. It is taken before mu, which Send needs.
	learning sync.Mutex
	mu       sync.Mutex
	peers    map[string]*partner
	members  int // how many of those are
}

type partner struct {
	member bool
	sought bool
	addr   string
	called time.Time // when it last carried a datagram here
	met    time.Time // when it last showed which run it is
	run    run       // as last greeted
	known  bool      // it runs a courier, as far as the calls since then show

	greeting     bool // one is in flight
	nextGreeting time.Time
}

// init gives the courier a new key pair.
func (c *Courier) init(id raft.ServerID, l layer, ask asker, agrees bool) (err error) {
	c.id, c.layer, c.ask, c.agrees, c.carrying, c.peers = string(id), l, ask, agrees, work.New(), make(map[string]*partner)
	c.self, err = wire.NewIdentity(c.id)
	c.run = runOf(c.self.Public)
	return err
}

// Close carries no more datagrams, and gives those under way a moment to arrive.
func (c *Courier) Close() {
	c.carrying.Stop()
	c.carrying.Wait(closeWait)
}

// setMembers sets the members, and forgets those that have left.
func (c *Courier) setMembers(members []heartbeat.Peer) {
	c.learning.Lock()
	defer c.learning.Unlock()
	c.mu.Lock()
	var gone []string
	for id, p := range c.peers {
		if p.member && !slices.ContainsFunc(members, func(m heartbeat.Peer) bool { return m.ID == id }) {
			delete(c.peers, id)
			gone = append(gone, id)
		}
	}
	for _, m := range members {
		p := cmp.Or(c.peers[m.ID], new(partner))
		if p.member && p.addr != m.Addr {
			p.known, p.nextGreeting = false, time.Time{}
		}
		p.member, p.addr, c.peers[m.ID] = true, m.Addr, p
	}
	c.members = len(members)
	c.mu.Unlock()
	for _, id := range gone {
		_ = c.layer.SetPeerKey(id, nil) // fails only where no keys are agreed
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
	if c.agrees && (!p.known || doubted) {
		c.greet(id, p)
	}
}

// Send is for [heartbeat.Config.Carry].
func (c *Courier) Send(to heartbeat.Peer, b []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.peers[to.ID]
	switch {
	case p == nil || !p.sought && time.Since(p.called) > trustFor:
		return
	case !p.known || time.Since(p.met) > trustFor:
		c.greet(to.ID, p)
		return
	}
	known, content := p.run, parcel{Datagram, c.run, to.ID, b}.encode()
	c.carrying.Go(func() {
		receipt, err := c.call(guard.Express, to.ID, to.Addr, content)
		c.mu.Lock()
		failed := err != nil && !errors.Is(err, errNotSent) && !errors.Is(err, guard.ErrClosed)
		restarted := err == nil && receipt.run != known
		if (failed || restarted) && p.run == known {
			p.known = false
			c.greet(to.ID, p)
		} else if err == nil {
			p.met = time.Now()
		}
		c.mu.Unlock()
		if len(receipt.body) > 0 {
			c.layer.Deliver(receipt.body)
		}
	})
}

// greet sends a member this run's public key, if it is time to. The lock is held.
func (c *Courier) greet(id string, p *partner) {
	now, addr := time.Now(), p.addr
	if !p.member || p.greeting || now.Before(p.nextGreeting) {
		return
	}
	p.greeting = true
	go func() {
		receipt, err := c.call(guard.Greeting, id, addr, parcel{Greeting, c.run, id, c.self.Public}.encode())
		if err == nil && !c.learn(id, receipt) {
			err = errDeclined
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		p.greeting = false
		if errors.Is(err, errDeclined) && p.met.Before(now) {
			p.known, p.nextGreeting = false, time.Now().Add(declinedFor)
		}
	}()
}

func (c *Courier) call(kind guard.Kind, id, addr string, question []byte) (parcel, error) {
	content, err := c.ask(kind, raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(addr)}, question)
	if err != nil {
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
	if id == "" || len(id) > heartbeat.MaxIDLength || id == c.id || greeting.run != runOf(greeting.body) {
		return false
	}
	c.mu.Lock()
	p := cmp.Or(c.peers[id], new(partner))
	news, crowded := p.run != greeting.run, c.peers[id] == nil && len(c.peers) >= c.members+maxGuests
	c.mu.Unlock()
	if crowded {
		return false
	}
	if news && c.agrees {
		key, err := c.self.Agree(id, greeting.body)
		if err != nil || c.layer.SetPeerKey(id, key) != nil {
			return false
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.peers[id] = p
	p.run, p.known, p.met, p.nextGreeting = greeting.run, true, time.Now(), time.Time{}
	return true
}

// Serve is the [guard.Handler] of [Greeting] and [Datagram].
func (c *Courier) Serve(from raft.ServerID, content []byte, reply func([]byte)) {
	reply(c.receipt(string(from), content))
}

func (c *Courier) receipt(from string, content []byte) []byte {
	p, ok := decode(content)
	switch {
	case !ok || p.to != c.id:
		return nil
	case c.Shut.Load():
		c.mu.Lock()
		defer c.mu.Unlock()
		if sender := c.peers[from]; sender != nil { // it will not ask again soon, so this node must
			sender.known, sender.nextGreeting = false, time.Time{}
		}
		return nil
	case p.kind == Greeting && c.learn(from, p):
		return parcel{kind: Greeting, run: c.run, body: c.self.Public}.encode()
	case p.kind == Greeting:
		return nil
	}
	c.mu.Lock()
	sender := c.peers[from]
	stranger := sender == nil || sender.run != p.run
	if !stranger {
		sender.called, sender.met = time.Now(), time.Now()
	}
	c.mu.Unlock()
	if stranger { // an unknown run makes the sender greet again
		return parcel{kind: Datagram}.encode()
	}
	return parcel{kind: Datagram, run: c.run, body: c.layer.Deliver(p.body)}.encode()
}
