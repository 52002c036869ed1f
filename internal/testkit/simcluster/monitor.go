package simcluster

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/contract"
)

// monitor puts the cluster's monitor of the contract between a process's raft and trans.
func (n *Node) monitor(p *process, trans raft.Transport) *contract.Side {
	p.ended, p.end = context.WithCancel(context.Background())
	side := &contract.Side{Transport: trans, Monitor: &n.c.contract, ID: n.ID, Done: p.ended.Done(), PreVote: true}
	side.On, side.SnapshotFailed = func() bool { return false }, n.c.noteRefusedSnapshot
	if p.trans == nil {
		side.Requests = relay(side)
		return side
	}
	_, side.PreVote = p.trans.Inner().(raft.WithPreVote)
	side.Enter(p.trans)
	return side
}

// relay serves for stock raft, whose transport does not care when a request is taken.
func relay(side *contract.Side) <-chan raft.RPC {
	in, out := side.Transport.Consumer(), make(chan raft.RPC)
	go func() {
		for {
			select {
			case rpc := <-in:
				select {
				case out <- side.Receive(rpc):
				case <-side.Done:
				}
			case <-side.Done:
				return
			}
		}
	}()
	return out
}

// Impostor returns the node's network transport, for a test that sends requests in a raft's name.
// The monitor of the contract takes them for that raft's own.
func (n *Node) Impostor() contract.WithPreVote { return n.Impersonate(n.Inner()) }

// Impersonate is Impostor for any of the node's transports.
func (n *Node) Impersonate(trans raft.Transport) contract.WithPreVote {
	return contract.WithPreVote{Side: &contract.Side{Transport: trans, Monitor: &n.c.contract, ID: n.ID, On: func() bool { return false }}}
}
