package simcluster

import "github.com/hashicorp/raft"

// Recover ends what is left of the process, runs [raft.RecoverCluster] with the given
// servers as the voters, and starts another process.
func (n *Node) Recover(servers ...*Node) {
	n.Stop()
	n.Host.Kill()
	n.Host.Boot()
	var members raft.Configuration
	for _, server := range servers {
		members.Servers = append(members.Servers, raft.Server{ID: server.ID, Address: server.Addr})
	}
	_, encoder := raft.NewInmemTransport(n.Addr)
	volume := n.Disk.open()
	must(raft.RecoverCluster(n.config(), newFSM(), volume, volume, n.snapshots, encoder, members))
	n.Start()
}
