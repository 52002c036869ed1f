#!/usr/bin/env bash
# Proves that the chaos test and the ledger's exhaustive check can fail: they must
# find a stale read in builds with a guard taken out. The checkout is not changed.
# With the argument "lift", only the quick mutants of Voter.Lift are tried.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# overlay NAME FILE OLD NEW [FILE OLD NEW]...
overlay() {
	local name=$1 source replace=''
	shift
	while (($#)); do
		source=$(<"$1")
		if [[ $source != *"$2"* ]]; then
			echo "FAIL $name: $1 no longer contains: $2" >&2
			exit 1
		fi
		printf '%s\n' "${source/"$2"/"$3"}" >"$work/mutant$#.go"
		replace+="${replace:+, }\"$1\": \"$work/mutant$#.go\""
		shift 3
	done
	echo "{\"Replace\": {$replace}}" >"$work/overlay.json"
}

# refute NAME TESTS
refute() {
	go test -overlay "$work/overlay.json" -run "$2" ./internal/ledger >"$work/out" 2>&1 || true
	if ! grep -q counterexample "$work/out"; then
		echo "FAIL $1: the exhaustive check found no counterexample" >&2
		exit 1
	fi
}

# lift_mutant NAME OLD NEW
# These are left to the exhaustive check: most need a run of faults that chance seldom gives.
lift_mutant() {
	overlay "$1" internal/ledger/word.go "$2" "$3"
	refute "$1" 'TestModel$/lifts'
	echo "ok   $1: refuted in $(grep -c counterexample "$work/out") of the scopes"
}

# mutant NAME GUARD FILE OLD NEW [FILE OLD NEW]...
mutant() {
	local name=$1 guard=$2 file=$3
	overlay "$name" "${@:3}"
	if [[ $file == internal/ledger/* ]]; then
		refute "$name" 'TestModel$'
	fi
	go test -c -overlay "$work/overlay.json" -o "$work/chaos.test" ./internal/suites/chaos
	for ((first = 0; first < 400; first += 10)); do
		"$work/chaos.test" -test.run TestChaos -first "$first" -schedules 10 -test.timeout 5m >"$work/out" 2>&1 || true
		if grep -m1 -o -E "(not linearizable|lease outlived its term): $guard.*" "$work/out"; then
			echo "ok   $name: caught within $((first + 10)) schedules"
			return
		fi
	done
	echo "FAIL $name: not caught in 400 schedules" >&2
	exit 1
}

lift_mutant "a stale word counts" '!w.Since.Before(v.forgotAt)' 'true'
lift_mutant "a word from another configuration counts" 'w.Group == own.Group' 'true'
lift_mutant "a quorum stands in for every voter" 'len(words) == voters' 'len(words) > voters/2'
lift_mutant "the term need not have ended" 'return w.Ended &&' 'return'
lift_mutant "half of the voters are a quorum" 'w.Term) > voters/2' 'w.Term) >= voters/2'
lift_mutant "a voter in a later term counts" 'w.Term == term' 'w.Term >= term'
lift_mutant "a voter in an earlier term counts" 'w.Term == term' 'w.Term <= term'
lift_mutant "known promises are lifted too" 'v.assumedEnd = time.Time{}' 'v.assumedEnd, v.end = time.Time{}, time.Time{}'
if [[ ${1-} == lift ]]; then
	exit
fi

mutant "no gate" "raft's VerifyLeader" internal/leader/gate.go \
	'if !g.guarded || g.promises.Needed() == 0 {' 'if true {'
mutant "a lease that outlasts the promises" HasLease internal/ledger/ledger.go \
	'return promise - promise/100' 'return promise + 400*time.Millisecond'
mutant "any leader ends an assumed promise" HasLease internal/ledger/voter.go \
	'		v.end = time.Time{}' '		v.end, v.assumedEnd = time.Time{}, time.Time{}'
# A voter that is switched on has three guards, and any one is nearly always enough.
mutant "more is counted than a voter assumes" "raft's VerifyLeader" internal/ledger/ledger.go \
	'if rtt <= FarRTT {' 'if false {' \
	heartbeat/promise.go 'n.promise.Assume(time.Now(), d)' 'n.promise.Forget(time.Now(), d)' \
	wiring.go 'Retractions: true' 'Retractions: false'
mutant "a read does not wait for the state machine" ReadBarrier internal/reads/await.go \
	'if before.reached {' 'if before.reached || rf.AppliedIndex() >= index && t.leader != r.cfg.ID {'
mutant "a read needs no proof of leadership" ReadBarrier internal/reads/leader.go \
	'if !r.cfg.HasLease() && r.cfg.Verify(ctx) != nil {' 'if false {'
