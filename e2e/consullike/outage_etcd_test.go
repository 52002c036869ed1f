//go:build unix

package consullike

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// etcdSystem returns the etcd at program, named with its version.
func etcdSystem(t *testing.T, program string) system {
	out, err := exec.Command(program, "--version").CombinedOutput()
	if err != nil {
		t.Fatalf("%s --version: %v\n%s", program, err, out)
	}
	version := regexp.MustCompile(`\d+\.\d+\.\d+`).Find(out)
	return system{fmt.Sprintf("etcd %s", version), func(t *testing.T, dirs dataDirs) group { return startEtcd(t, dirs, program) }}
}

// An etcdGroup is etcd at its defaults. It is reached through its JSON gateway, so that the
// tests need none of its modules.
type etcdGroup struct {
	t       *testing.T
	program string
	client  *http.Client
	members [groupSize]etcdMember
}

type etcdMember struct {
	name, dir, peerURL, clientURL string
	process                       *process
}

func startEtcd(t *testing.T, dirs dataDirs, program string) group {
	// A member that is starting accepts connections long before it answers.
	client := &http.Client{Timeout: 2 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	g := &etcdGroup{t: t, program: program, client: client}
	for i := range g.members {
		g.members[i] = etcdMember{
			name: fmt.Sprint("n", i+1), dir: dirs[i],
			peerURL: "http://" + freeAddr(t), clientURL: "http://" + freeAddr(t),
		}
	}
	for server := range groupSize {
		g.restart(server)
	}
	return g
}

func (g *etcdGroup) restart(server int) {
	var peers []string
	for _, m := range g.members {
		peers = append(peers, m.name+"="+m.peerURL)
	}
	m := &g.members[server]
	m.process = runProgram(g.t, g.program, nil,
		"--name", m.name, "--data-dir", m.dir, "--initial-cluster", strings.Join(peers, ","),
		"--listen-peer-urls", m.peerURL, "--initial-advertise-peer-urls", m.peerURL,
		"--listen-client-urls", m.clientURL, "--advertise-client-urls", m.clientURL)
}

func (g *etcdGroup) running(server int) *process { return g.members[server].process }

type etcdStatus struct {
	Header struct {
		MemberID string `json:"member_id"`
	}
	Leader string
}

func (g *etcdGroup) ready() (leader int) {
	g.t.Helper()
	eventually(g.t, "etcd to settle", func() bool {
		var ids, followed []string
		for server := range groupSize {
			status, err := askEtcd[etcdStatus](g, g.request(server, "maintenance/status", "{}"))
			if err != nil {
				return false
			}
			ids, followed = append(ids, status.Header.MemberID), append(followed, status.Leader)
		}
		leader = slices.Index(ids, followed[0])
		return leader >= 0 && len(slices.Compact(followed)) == 1
	})
	return leader
}

func (g *etcdGroup) putRequest(server int, key string) request {
	return g.request(server, "kv/put", fmt.Sprintf(`{"key":%q,"value":%q}`, etcdBytes(key), etcdBytes("v")))
}

type etcdRange struct{ KVs []struct{ Key []byte } }

func (g *etcdGroup) localKeys(server int, prefix string) (keys []string, err error) {
	query := fmt.Sprintf(`{"key":%q,"range_end":%q,"keys_only":true,"serializable":true}`, etcdBytes(prefix), etcdBytes(prefix+"\xff"))
	found, err := askEtcd[etcdRange](g, g.request(server, "kv/range", query))
	for _, pair := range found.KVs {
		keys = append(keys, string(pair.Key))
	}
	return keys, err
}

func (g *etcdGroup) request(server int, call, body string) request {
	return request{http.MethodPost, g.members[server].clientURL + "/v3/" + call, body}
}

func askEtcd[T any](g *etcdGroup, r request) (answer T, err error) {
	body, err := r.send(g.t.Context(), g.client)
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	return answer, err
}

// etcdBytes encodes text as the gateway wants keys and values.
func etcdBytes(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
