package simcluster

import "time"

// NotifyCh returns a channel of size one for a start's Config.NotifyCh. It is read until the cluster closes.
func (n *Node) NotifyCh() chan<- bool {
	notify := make(chan bool, 1)
	go func() {
		for {
			select {
			case <-notify:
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
