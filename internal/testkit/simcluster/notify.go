package simcluster

import (
	"sync/atomic"
	"time"
)

// NotifyCh returns a channel of size one for a start's Config.NotifyCh. It is read until the cluster closes.
func (n *Node) NotifyCh() chan<- bool {
	notify, flag := make(chan bool, 1), new(atomic.Bool)
	n.flag.Store(flag)
	go func() {
		for {
			select {
			case leads := <-notify:
				flag.Store(leads)
				time.Sleep(time.Duration(n.notifyTime.Load()))
			case <-n.c.done:
				return
			}
		}
	}()
	return notify
}

// SetNotifyTime makes the node take the given time over each value from [Node.NotifyCh].
func (n *Node) SetNotifyTime(d time.Duration) { n.notifyTime.Store(int64(d)) }

// BelievesItLeads reports whether the node runs, and the last value that it has read from [Node.NotifyCh] is true.
func (n *Node) BelievesItLeads() bool { return n.Running() && n.flag.Load().Load() }
