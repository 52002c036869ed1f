package paxos_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/multipaxos/paxos"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/register"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

var seeds = flag.Int("seeds", scaled(30), "how many fault schedules TestChaos runs")

// A history is what the clients saw. The empty value stands for no key.
type history struct {
	began time.Time

	mu       sync.Mutex
	ops      []register.Op
	answered int
}

func (h *history) do(ctx context.Context, r *paxos.Replica, o register.Op) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	o.Sent, o.Answered = time.Since(h.began), register.Never
	var err error
	switch {
	case !o.Write:
		o.Value, _, err = r.Get(ctx, o.Key)
	case o.Value == "":
		err = r.Delete(ctx, o.Key)
	default:
		err = r.Put(ctx, o.Key, o.Value)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		o.Answered = time.Since(h.began)
		h.answered++
	}
	if err == nil || o.Write {
		h.ops = append(h.ops, o)
	}
}

func (h *history) client(ctx context.Context, c *cluster, id int, random *rand.Rand) {
	for n := 0; ctx.Err() == nil; n++ {
		o := register.Op{Write: random.IntN(2) == 0, Key: strconv.Itoa(random.IntN(4))}
		if o.Write && random.IntN(10) > 0 {
			o.Value = fmt.Sprintf("%d.%d", id, n)
		}
		if r := c.replica(random.IntN(len(c.hosts))); r != nil {
			h.do(ctx, r, o)
		}
		time.Sleep(time.Duration(1+random.IntN(40)) * ms)
	}
}

// fault does one harm, half of the time to the leader, and returns its remedy.
func (c *cluster) fault(random *rand.Rand, link simnet.Link) (remedy func()) {
	id := c.leader()
	if id < 0 || random.IntN(2) == 0 {
		id = random.IntN(len(c.hosts))
	}
	host := c.hosts[id]
	proto := []simnet.Proto{simnet.Both, simnet.Both, simnet.TCP, simnet.UDP}[random.IntN(4)]
	switch kind := random.IntN(8); {
	case kind == 0:
		c.net.Isolate(host, proto)
	case kind == 1: // any links, each in one direction
		for range 2 * len(c.hosts) {
			c.net.Cut(c.hosts[random.IntN(len(c.hosts))], c.hosts[random.IntN(len(c.hosts))], proto)
		}
	case kind == 2: // a minority and the rest
		for inside := range len(c.hosts) / 2 {
			for outside := len(c.hosts) / 2; outside < len(c.hosts); outside++ {
				a, b := c.hosts[(id+inside)%len(c.hosts)], c.hosts[(id+outside)%len(c.hosts)]
				c.net.Cut(a, b, proto)
				c.net.Cut(b, a, proto)
			}
		}
	case kind == 3:
		c.net.SetLinks(simnet.Link{Delay: link.Delay, Jitter: 30 * ms, Loss: 0.3, Burst: 4, Duplicate: 0.1, Reorder: 0.1})
		return func() { c.net.SetLinks(link) }
	case kind == 4:
		host.Pause()
		return host.Resume
	case c.replica(id) == nil:
	case kind == 5:
		host.Kill()
		c.stop(id)
		return func() { c.start(id) }
	default:
		c.crash(id)
		return func() { c.reboot(id) }
	}
	return c.net.HealAll
}

// chaos runs clients through overlapping faults, and returns what they saw.
func chaos(c *cluster, seed uint64) *history {
	random := rand.New(rand.NewPCG(seed, 0))
	link := simnet.Link{Delay: time.Duration(1+random.IntN(20)) * ms, Jitter: 3 * ms}
	c.net.SetLinks(link)
	for _, d := range c.disks {
		d.set(func(d *disk) { d.latency = time.Duration(random.IntN(8)) * ms })
	}
	h := &history{began: time.Now()}
	ctx, cancel := context.WithCancel(c.t.Context())
	var clients sync.WaitGroup
	for id := range 5 {
		clients.Go(func() { h.client(ctx, c, id, rand.New(rand.NewPCG(seed, uint64(id+1)))) })
	}
	wait := func() { time.Sleep(time.Duration(random.IntN(1500)) * ms) }
	for range 12 {
		wait()
		var remedies []func()
		for range 1 + random.IntN(3) {
			remedies = append(remedies, c.fault(random, link))
			wait()
		}
		for _, remedy := range remedies {
			remedy()
		}
	}
	cancel()
	clients.Wait()
	return h
}

func TestChaos(t *testing.T) {
	var operations, views int
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			// The paper's rule often suspects a live leader, which is welcome here.
			rule := []tuning.Config{{}, tuning.Paper(), {}, tuning.Fixed(), {}}[seed%5]
			simulate(t, 3+int(seed%3), seed, rule, 10*ms, func(c *cluster) {
				h := chaos(c, seed)
				for id := range c.hosts {
					c.put(id, "healed", "yes", 15*time.Second)
					for key := range 4 {
						h.do(c.t.Context(), c.replica(id), register.Op{Key: strconv.Itoa(key)})
					}
				}
				if !register.Linearizable(c.t, h.ops) {
					c.t.Error("the history is not linearizable")
				}
				changes, _, _ := c.events()
				operations, views = operations+h.answered, views+changes
			})
		})
	}
	t.Logf("%d answered operations, %d view changes", operations, views)
	if views == 0 || operations < 100 {
		t.Error("too little happened for the checks to mean anything")
	}
}

// Acceptors that forget what they accepted break the recovery of values. Both
// of TestChaos's checks must notice.
func TestChecksCatchLostValues(t *testing.T) {
	simulate(t, 3, 1, tuning.Config{}, 10*ms, func(c *cluster) {
		c.tolerant = true
		leader := c.settle()
		h := &history{began: time.Now()}
		h.do(c.t.Context(), c.replica(leader), register.Op{Write: true, Key: "k", Value: "v"})
		if h.answered != 1 || !register.Linearizable(c.t, h.ops) {
			c.t.Fatal("the write failed")
		}
		for id := range c.hosts {
			c.crash(id)
			saved, _ := c.disks[id].Load()
			c.disks[id] = &disk{host: c.hosts[id]}
			_ = c.disks[id].MemoryStore.Save(paxos.State{View: saved.View})
		}
		for id := range c.hosts {
			c.reboot(id)
		}
		h.do(c.t.Context(), c.replica(c.settle()), register.Op{Key: "k"})
		if register.Linearizable(c.t, h.ops) {
			c.t.Error("the history passed as linearizable")
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.conflicts) == 0 {
			c.t.Error("no slot was seen to be decided twice")
		}
	})
}
