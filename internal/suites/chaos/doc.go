// Package chaos holds only tests. They run clusters under seeded random faults
// in virtual time, and check what clients saw for linearizability.
//
//	go test ./internal/suites/chaos -run TestChaos -schedules 2000 -timeout 1h
//	go test ./internal/suites/chaos -run TestChaos -first SEED -schedules 1 -count 20
//
// A seed fixes the cluster, the faults and the fate of each packet, but not
// raft's random timers, so a failure may need several runs to show again.
package chaos
