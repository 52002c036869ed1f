// Package compared is a test. It runs seeded schedules of faults twice, on stock
// raft and with the plugin, and fails if a client would find the plugin worse.
//
//	go test ./internal/suites/compared -run TestCompared -schedules 2000 -timeout 1h -v
//	go test ./internal/suites/compared -run TestCompared -first SEED -schedules 1 -timeline -v
//
// A seed fixes the cluster and the faults, but not raft's random timers. So one run
// a side only screens a schedule, and a suspect one is run until the rule can tell.
package compared
