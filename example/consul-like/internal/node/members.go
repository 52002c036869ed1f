package node

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/raft"
)

// A Member is one server of raft's configuration.
type Member struct {
	Name, Address string
	Voter         bool
}

const maxNameLen = 64

// CheckName returns an error unless name can be a node's name.
func CheckName(name string) error {
	if name == "" || len(name) > maxNameLen || !utf8.ValidString(name) || name != strings.TrimSpace(name) ||
		strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return fmt.Errorf("a node's name is 1 to %d bytes of printable UTF-8 with no blank at either end, not %q", maxNameLen, name)
	}
	return nil
}

// Members returns the latest configuration that this node has seen.
func (n *Node) Members() []Member {
	var members []Member
	// This future is complete from the start, and never fails.
	for _, s := range n.raft.GetConfiguration().Configuration().Servers {
		members = append(members, Member{string(s.ID), string(s.Address), s.Suffrage == raft.Voter})
	}
	return members
}

// Member looks a member up by name.
func (n *Node) Member(name string) (Member, bool) {
	members := n.Members()
	if i := slices.IndexFunc(members, func(m Member) bool { return m.Name == name }); i >= 0 {
		return members[i], true
	}
	return Member{}, false
}

// SetMember adds m, or changes its address or vote. Only the leader can.
func (n *Node) SetMember(ctx context.Context, m Member) error {
	old, known := n.Member(m.Name)
	if known && old == m {
		return nil
	}
	id, addr := raft.ServerID(m.Name), raft.ServerAddress(m.Address)
	if old.Voter && !m.Voter {
		// AddNonvoter leaves a voter its vote.
		if _, err := await(ctx, func() raft.Future { return n.raft.DemoteVoter(id, 0, enqueueTimeout) }); err != nil {
			return err
		}
	}
	add := n.raft.AddNonvoter
	if m.Voter {
		add = n.raft.AddVoter
	}
	_, err := await(ctx, func() raft.Future { return add(id, addr, 0, enqueueTimeout) })
	return err
}

// RemoveMember takes a member out of the cluster. Only the leader can.
func (n *Node) RemoveMember(ctx context.Context, name string) error {
	_, err := await(ctx, func() raft.Future { return n.raft.RemoveServer(raft.ServerID(name), 0, enqueueTimeout) })
	return err
}

// Drain waits until the cluster can do without this node, and hands leadership
// over if it leads. It needs Config.Dynatune.
func (n *Node) Drain(ctx context.Context) error { return n.watcher.Drain(ctx) }

// TransferTo asks m to take over. It returns nil once this node has stepped
// down, which does not yet mean that m has won.
func (n *Node) TransferTo(ctx context.Context, m Member) error {
	_, err := await(ctx, func() raft.Future {
		return n.raft.LeadershipTransferToServer(raft.ServerID(m.Name), raft.ServerAddress(m.Address))
	})
	return err
}
