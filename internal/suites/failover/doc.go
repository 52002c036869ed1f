// Package failover holds only tests. They hold simulated clusters to the targets for
// the time of a failover, and run the schedules of the Dynatune paper.
package failover
