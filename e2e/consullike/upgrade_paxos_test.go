//go:build unix

package consullike

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestUpgradeMultipaxos(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, from release) {
		released, current := from.builds(t, "multipaxos")
		rollingUpgrade(t, startReplicas(t, released), released, current)
	})
}

func TestUpgradeMultipaxosData(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, from release) {
		released, current := from.builds(t, "multipaxos")
		s := startReplicas(t, released)
		readBack(t, s, writeAndCrash(t, s, "k", func() {}, current))
	})
}

// replicas is multipaxos as a service.
type replicas struct {
	t           *testing.T
	dir         string
	peers, http [upgradeSize]string
	processes   [upgradeSize]*process
	client      *http.Client
}

func startReplicas(t *testing.T, program string) *replicas {
	s := &replicas{t: t, dir: t.TempDir(), client: &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: readers}}}
	t.Cleanup(s.client.CloseIdleConnections)
	for node := range upgradeSize {
		s.peers[node], s.http[node] = freeAddr(t), freeAddr(t)
	}
	for node := range upgradeSize {
		s.launch(node, program)
	}
	return s
}

func (s *replicas) launch(node int, program string) {
	id := strconv.Itoa(node)
	s.processes[node] = runProgram(s.t, program, []string{"MULTIPAXOS_KEY=" + key},
		"serve", "-id", id, "-peers", strings.Join(s.peers[:], ","), "-http", s.http[node], "-data", filepath.Join(s.dir, id+".db"))
}

func (s *replicas) running(node int) *process { return s.processes[node] }

// call returns the body of a successful answer.
func (s *replicas) call(node int, method, path, body string) (string, error) {
	req, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.http[node]+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", resp.Status, answer)
	}
	return string(answer), err
}

type replicaStatus struct {
	View           uint64
	Leader         int
	Leading, Tuned bool
	Timeout        time.Duration
	Suspected      time.Time
}

// status is zero while the replica is down.
func (s *replicas) status(node int) (status replicaStatus) {
	text, _ := s.call(node, "GET", "/status", "")
	_ = json.Unmarshal([]byte(text), &status)
	return status
}

// untunedTimeout is what a follower waits for a silent leader without tuning.
const untunedTimeout = time.Second

func (s *replicas) ready() (leader int) {
	s.t.Helper()
	eventually(s.t, "a leader whose followers have tuned their time-outs", func() bool {
		first := s.status(0)
		leader = first.Leader
		for node := range upgradeSize {
			status := s.status(node)
			if status.View != first.View || node == leader && !status.Leading || node != leader && !status.Tuned {
				return false
			}
			if node != leader && status.Timeout >= untunedTimeout {
				// It would remember a long stall of the machine for minutes.
				s.running(node).terminate()
				s.launch(node, s.running(node).Name())
				return false
			}
		}
		return true
	})
	return leader
}

// promote has no transfer to call. A leader that stops hands over to the first
// in line, so it sends the third replica to the back, by a restart.
func (s *replicas) promote(leader, heir int) {
	third := 0
	for third == leader || third == heir {
		third++
	}
	s.running(third).terminate()
	time.Sleep(time.Second) // For the leader to miss it. If not, there is another attempt.
	s.launch(third, s.running(third).Name())
	s.running(third).awaitOutput("serving")
	s.running(leader).terminate()
	eventually(s.t, "a successor", func() bool { return s.status(heir).Leading || s.status(third).Leading })
	time.Sleep(downtime)
	s.launch(leader, s.running(leader).Name())
}

// Multipaxos has no slower timer to fall back on. Its failover is fast if it
// comes from the suspicions of followers that ready has found tuned.
func (s *replicas) expectFailover(leader int) func() {
	// Just after tuning, the time-out still allows for the leader's old pace.
	time.Sleep(500 * time.Millisecond)
	survivors := []int{(leader + 1) % upgradeSize, (leader + 2) % upgradeSize}
	before := []replicaStatus{s.status(survivors[0]), s.status(survivors[1])}
	s.t.Logf("tuned time-outs: %v and %v", before[0].Timeout.Round(time.Millisecond), before[1].Timeout.Round(time.Millisecond))
	return func() {
		suspected := false
		for i, node := range survivors {
			// One may have suspected it already, wrongly, before the kill.
			suspected = suspected || s.status(node).Suspected.After(before[i].Suspected)
		}
		if !suspected {
			s.t.Fatal("no follower suspected the leader")
		}
	}
}

func (s *replicas) create(node int, key string) (bool, error) {
	_, err := s.call(node, "PUT", "/kv/"+key, key)
	return err == nil, err
}

// Each read goes through the log, so many must share a disk write.
const readers = 64

func (s *replicas) lost(node int, keys []string) (lost []string) {
	var mu sync.Mutex
	var wg sync.WaitGroup
	for part := range slices.Chunk(keys, len(keys)/readers+1) {
		wg.Go(func() {
			for _, key := range part {
				if value, err := s.call(node, "GET", "/kv/"+key, ""); value != key {
					mu.Lock()
					lost = append(lost, fmt.Sprintf("%s (%q, %v)", key, value, err))
					mu.Unlock()
				}
			}
		})
	}
	wg.Wait()
	return lost
}
