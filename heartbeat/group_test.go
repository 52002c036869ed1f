package heartbeat

import (
	"cmp"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/raftdynatune/raft-dynatune/heartbeat/internal/peer"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/internal/wire"
)

const (
	ms       = time.Millisecond
	testPort = 7000
)

var testKey = []byte("0123456789abcdef")

// A group is a set of nodes on a simulated network with a round trip of 2 ms.
type group struct {
	*testing.T
	net    *simnet.Network
	hosts  []*simnet.Host
	nodes  []*Node
	peers  []Peer
	adjust func(int, *Config)
}

func newGroup(t *testing.T, size int, adjust func(int, *Config)) *group {
	t.Helper()
	g := &group{T: t, net: simnet.New(1), nodes: make([]*Node, size), adjust: adjust}
	t.Cleanup(g.net.Close)
	g.net.SetLinks(simnet.Link{Delay: ms})
	for i := range size {
		ip := fmt.Sprint("10.0.0.", i+1)
		g.hosts = append(g.hosts, g.net.Host(ip))
		g.peers = append(g.peers, Peer{ID: fmt.Sprint("n", i), Addr: fmt.Sprint(ip, ":", testPort)})
	}
	for i := range size {
		g.start(i)
	}
	return g
}

// led runs f on a group whose first node leads term 1 and whose paths are tuned.
func led(t *testing.T, size int, adjust func(int, *Config), f func(*group)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, size, adjust)
		g.nodes[0].Lead(1, []byte("payload"))
		time.Sleep(3 * time.Second)
		f(g)
	})
}

func (g *group) must(err error) {
	g.Helper()
	if err != nil {
		g.Fatal(err)
	}
}

func (g *group) start(i int) {
	conn, err := g.hosts[i].ListenPacket(testPort)
	g.must(err)
	cfg := Config{ID: g.peers[i].ID, Conn: conn, Keys: [][]byte{testKey}}
	if g.adjust != nil {
		g.adjust(i, &cfg)
	}
	n, err := New(cfg)
	g.must(err)
	g.Cleanup(func() { _ = n.Close() })
	g.must(n.SetPeers(g.peers))
	g.nodes[i] = n
	go watchInvariants(g.T, n)
}

// forge hands a node m as if its peer had just sent it.
func (g *group) forge(from, to int, m wire.Message) {
	sender, receiver := g.nodes[from], g.nodes[to]
	m.From, m.Session, m.EchoSession, m.Seq = sender.self.ID, sender.self.Run, receiver.self.Run, sender.self.Seq.Add(1)
	m.TS = cmp.Or(m.TS, time.Since(sender.self.Epoch)) // or it would pass for one that was held up
	receiver.mu.Lock()
	source := receiver.links[sender.cfg.ID].source
	receiver.mu.Unlock()
	receiver.receive(sender.keys.Seal(m.AppendTo(nil), 0, receiver.cfg.ID), source)
}

func (g *group) wantBounds() {
	g.Helper()
	for _, n := range g.nodes {
		checkInvariants(g.T, n)
		n.mu.Lock()
		now := time.Now()
		if et := n.detector.Timeout(); et < 50*ms || et > 2*time.Second {
			g.Errorf("%s has a time-out of %v", n.cfg.ID, et)
		}
		if left := n.owesUntil().Sub(now); left > time.Second {
			g.Errorf("%s has promised %v", n.cfg.ID, left)
		}
		if _, until := n.book.Covered(n.term, now); until.Sub(now) > MaxPromise {
			g.Errorf("%s counts on promises for %v", n.cfg.ID, until.Sub(now))
		}
		for _, l := range n.members {
			if p := l.Pace; n.leading && (p.Interval() < 5*ms || p.Interval() > peer.LostPace || p.Params.Timeout > time.Second) {
				g.Errorf("%s paces %s by %+v", n.cfg.ID, l.ID, p)
			}
		}
		n.mu.Unlock()
	}
}

func (g *group) wantSuspected(want bool, nodes ...int) {
	g.Helper()
	for _, i := range nodes {
		if s := g.nodes[i].Suspicion(); s.Suspected != want {
			g.Errorf("n%d: %+v", i, s)
		}
	}
}
