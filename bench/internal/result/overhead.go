package result

// A Burst is a short stretch of requests, every one of which is counted.
type Burst struct {
	Key
	Round             int
	Op                string
	Clients, Requests int
	// Fallbacks counts the reads of [Lease] that found no lease.
	Fallbacks int
	// CPUSeconds is of all processes of the cluster.
	Seconds, CPUSeconds float64
	// Bystanders is the share of the machine that the other, idle clusters took.
	Bystanders float64
}

// An Idle is the processor time of an idle cluster, in percent of a core.
type Idle struct {
	Key
	Round                         int
	LeaderPercent, ClusterPercent float64
}

// A Crowd is one process full of idle groups. Its figures are for all of them.
type Crowd struct {
	Key
	Round, Groups       int
	Seconds, CPUPercent float64
	// HeapMB is the live heap with the stacks. ResidentMB is NaN but on Linux.
	HeapMB, ResidentMB float64
	Goroutines         int
	// Elections is how often a group's term rose.
	Elections int
	// Ready is how many groups ended with a leader and, with the plugin, armed.
	Ready int
}
