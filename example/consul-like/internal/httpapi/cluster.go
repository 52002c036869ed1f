package httpapi

import (
	"slices"
	"strings"
	"time"

	"github.com/raftdynatune/raft-dynatune/example/consul-like/internal/overview"
)

const keysShown = 24

// A clusterStatus is all that the page shows. It takes no leader to make one.
type clusterStatus struct {
	Agent    string
	Members  []memberStatus
	Keys     []string
	MoreKeys bool
	overview.Overview
}

// hookMembers is replaced in the build that the end-to-end tests make.
var hookMembers = func(members []memberStatus) []memberStatus { return members }

func (s *Server) clusterStatus(*request) (operation, error) {
	members := hookMembers(s.roster.poll(s.node.Members(), s.statusOf))
	slices.SortFunc(members, func(a, b memberStatus) int { return strings.Compare(a.Name, b.Name) })
	reports := make([]overview.Report, len(members))
	for i, m := range members {
		reports[i] = overview.Report{Member: m.Member, OtherToken: m.OtherToken, Skew: m.skew}
		if m.Status != nil {
			status := m.Status.Status
			reports[i].Status = &status
			m.Status.Events, m.Status.Stalls = nil, nil // The page needs only the history that is made of them.
		}
	}
	keys := s.node.Store.FirstKeys(keysShown + 1)
	return local(jsonReply(clusterStatus{
		Agent: s.node.Name(), Members: members, Keys: keys[:min(len(keys), keysShown)], MoreKeys: len(keys) > keysShown,
		Overview: overview.Of(s.node.Name(), reports, time.Now()),
	}))
}
