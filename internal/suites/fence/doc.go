// Package fence holds only tests. They show that safety rests on the trusted packages alone. The other
// parts give wrong advice at random, under faults and in virtual time. The plugin must still keep its
// contract with raft, and what clients saw must be linearizable. It need not stay available.
//
//	go test ./internal/suites/fence -schedules 200
//	go test ./internal/suites/fence -first SEED -schedules 1 -count 20
//
// A seed fixes the cluster and the faults, but not raft's random timers or the order in which
// the advisers are asked, so a failure may need several runs to show again.
package fence
