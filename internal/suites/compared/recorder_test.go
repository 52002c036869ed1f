package compared

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/simnet"
)

const (
	writeEvery = 50 * ms
	// A gap between commits counts as far as it is longer than usualGap and the path's round trip.
	usualGap = 2 * writeEvery
)

// A recorder keeps what a client and an operator can see of one run.
type recorder struct {
	began  time.Time
	hosts  []*simnet.Host
	probes atomic.Int64
	// trip is the round trip, with the queue of a full uplink. Whether pipelined writes are
	// bunched within one trip or spread over it is a matter of phase, and no outage.
	trip atomic.Int64
	next chan struct{} // signals a commit
	// nodes is set once the cluster has booted. stale is set if one has believed that it leads while another committed.
	nodes atomic.Pointer[[]*node]
	stale atomic.Bool

	mu        sync.Mutex
	commits   []commit
	elections int
	peak      int // of any host's connections, since takePeak
	timeline  []string
	backstops []string
	handovers []handover
	stalls    []handover // for an entry that waited
}

// A handover is one that the plugin begins: for Config.Rebalance, unless it is among the stalls.
type handover struct {
	from string
	at   time.Time
}

type commit struct {
	at     time.Time
	leader *node
	usual  time.Duration // the longest gap after it that is no outage
}

// A mark is the recorder's counters at one time.
type mark struct {
	at                       time.Time
	elections, dials, probes int
}

func (r *recorder) restart() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.began, r.timeline = time.Now(), nil
}

func (r *recorder) note(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.timeline = append(r.timeline, fmt.Sprintf("%8.3fs ", time.Since(r.began).Seconds())+fmt.Sprintf(format, args...))
}

func (r *recorder) committed(leader *node) {
	if nodes := r.nodes.Load(); nodes != nil {
		for _, n := range *nodes {
			if n != leader && n.BelievesItLeads() && n.Raft().CurrentTerm() <= leader.Raft().CurrentTerm() && !r.stale.Swap(true) {
				r.note("STALE flag on %s", n.ID)
			}
		}
	}
	if last := r.lastCommit(); last.leader != nil && time.Since(last.at) > 2*usualGap {
		r.note("COMMIT on %s, after a gap of %v", leader.ID, time.Since(last.at).Round(ms))
	}
	r.mu.Lock()
	r.commits = append(r.commits, commit{time.Now(), leader, usualGap + time.Duration(r.trip.Load())})
	r.mu.Unlock()
	select {
	case r.next <- struct{}{}:
	default:
	}
}

func (r *recorder) elected(winner *node, term uint64) {
	r.note("ELECTED %s in term %d", winner.ID, term)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.elections++
}

func (r *recorder) discountElection() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.elections--
}

func (r *recorder) lastCommit() commit {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.commits) == 0 {
		return commit{}
	}
	return r.commits[len(r.commits)-1]
}

func (r *recorder) awaitCommit(limit time.Duration) bool {
	select {
	case <-r.next: // an earlier one
	default:
	}
	select {
	case <-r.next:
		return true
	case <-time.After(limit):
		return false
	}
}

// awaitWrites waits until so many more writes have committed.
func (r *recorder) awaitWrites(count int, limit time.Duration) {
	committed := func() int {
		r.mu.Lock()
		defer r.mu.Unlock()
		return len(r.commits)
	}
	for want, deadline := committed()+count, time.Now().Add(limit); committed() < want && time.Now().Before(deadline); {
		r.awaitCommit(time.Until(deadline))
	}
}

func (r *recorder) sampleConnections() {
	for _, h := range r.hosts {
		open := h.Connections()
		r.mu.Lock()
		r.peak = max(r.peak, open)
		r.mu.Unlock()
	}
}

func (r *recorder) takePeak() (peak int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	peak, r.peak = r.peak, 0
	return peak
}

func (r *recorder) mark() mark {
	m := mark{at: time.Now(), probes: int(r.probes.Load())}
	for _, h := range r.hosts {
		m.dials += int(h.Traffic().Dials)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	m.elections = r.elections
	return m
}

// outage returns the time without a commit from then until now.
func (r *recorder) outage(then, now time.Time) (total time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	end, usual := now, usualGap
	for _, c := range slices.Backward(r.commits) {
		if usual = c.usual; !c.at.After(then) {
			break
		}
		total += max(0, end.Sub(c.at)-c.usual)
		end = c.at
	}
	return total + max(0, end.Sub(then)-usual)
}

func (r *recorder) logger(n *node) hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Name: string(n.ID), Output: r, DisableTime: true})
}

// Write takes one line of a node's log.
func (r *recorder) Write(p []byte) (int, error) {
	line := strings.TrimSpace(string(p))
	r.note("  %s", line)
	for sign, list := range map[string]*[]handover{"clearly better": &r.handovers, "an entry had waited": &r.stalls} {
		if strings.Contains(line, sign) {
			from, _, _ := strings.Cut(strings.Fields(line)[1], ".")
			r.mu.Lock()
			*list = append(*list, handover{from, time.Now()})
			r.mu.Unlock()
		}
	}
	if strings.Contains(line, "backstop") && !strings.HasPrefix(line, "[INFO]") {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.backstops = append(r.backstops, line)
	}
	return len(p), nil
}
