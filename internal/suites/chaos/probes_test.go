package chaos

import (
	"context"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/raftdynatune/raft-dynatune/internal/testkit/fault"
)

// lies says what is wrong with each node's probes, if anything. It outlasts restarts.
type lies [7]atomic.Pointer[fault.Kind]

// dial returns the node's Config.Dial.
func (l *lies) dial(from *node) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		lie := l[from.Index].Load()
		switch {
		case lie == nil:
			return from.Host.DialContext(ctx, network, addr)
		case *lie == fault.ProbesRefused:
			return nil, syscall.ECONNREFUSED
		case *lie == fault.ProbesAccepted:
			conn, _ := net.Pipe()
			return conn, nil
		case *lie == fault.DialHung:
			time.Sleep(30 * time.Second)
		}
		<-ctx.Done()
		return nil, ctx.Err()
	}
}

// mislead makes probes lie, and then gives them something to lie about.
func (n *nemesis) mislead() {
	victims, lie := oneOf(n.rand, n.Nodes, n.Nodes, []*node{n.victim()}), oneOf(n.rand, fault.ProbesRefused, fault.ProbesAccepted, fault.ProbesDropped, fault.DialHung)
	for _, each := range victims {
		n.lies[each.Index].Store(&lie)
	}
	n.did(lie, "%v for %v", lie, ids(victims))
	n.onLeader(oneOf(n.rand, n.pause, n.crash, n.maroonAwhile))()
}
