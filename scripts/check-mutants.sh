#!/usr/bin/env bash
# Proves that the tests can fail: each mutant is a build with one guard taken out, and
# a test must catch it. The checkout is not changed.
#
# usage: check-mutants.sh [-l] [PATTERN]...
#
# Only the mutants whose KIND/NAME matches a pattern are tried, and all if there is none.
# The kinds are test, model and lift, which take seconds, and chaos, which takes minutes.
# With -l the mutants are listed, and it is only checked that each still fits the code.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

list=false
if [[ ${1-} == -l ]]; then
	list=true
	shift
fi
patterns=("${@:-.}")
chosen=0 failed=0

fail() {
	echo "FAIL $name: $1" >&2
	failed=$((failed + 1))
}

# prepare KIND/NAME FILE OLD NEW [FILE OLD NEW]...
# It sets name and writes the overlay. It returns false if the mutant is not to be tried.
prepare() {
	name=$1
	shift
	local pattern source wanted=false replace=''
	for pattern in "${patterns[@]}"; do
		if [[ $name =~ $pattern ]]; then
			wanted=true
		fi
	done
	$wanted || return 1
	chosen=$((chosen + 1))
	while (($#)); do
		source=$(cat "$1") || true
		if [[ $source != *"$2"* ]]; then
			fail "$1 no longer contains: $2"
			return 1
		fi
		printf '%s\n' "${source/"$2"/"$3"}" >"$work/mutant$#.go"
		replace+="${replace:+, }\"$1\": \"$work/mutant$#.go\""
		shift 3
	done
	echo "{\"Replace\": {$replace}}" >"$work/overlay.json"
	if $list; then
		echo "$name"
		return 1
	fi
}

# catch PACKAGE TESTS SIGN
# A build that fails, or a test that is gone, shows no sign and so catches nothing.
catch() {
	go test -vet=off -failfast -overlay "$work/overlay.json" -run "$2" "./$1" >"$work/out" 2>&1 || true
	if grep -q -e "$3" "$work/out"; then
		echo "ok   $name: caught by $2"
	else
		fail "not caught by $2"
		tail -n 5 "$work/out" >&2
	fi
}

# test_mutant NAME PACKAGE TEST FILE OLD NEW
test_mutant() {
	prepare "test/$1" "${@:4}" || return 0
	if ! go test -vet=off -run "^$3\$" "./$2" >/dev/null; then
		fail "$3 fails without the mutant too"
		return
	fi
	catch "$2" "^$3\$" "^--- FAIL: $3 "
}

# guard_mutant NAME TEST FILE OLD NEW
# The guard's tests give it wrong advice, so that no other part makes up for a check that is missing.
guard_mutant() {
	test_mutant "$1" internal/guard "$2" "internal/guard/$3" "$4" "$5"
}

# model_mutant NAME SCOPES OLD NEW
model_mutant() {
	prepare "model/$1" internal/lease/voter.go "$3" "$4" || return 0
	catch internal/lease "TestModel\$/$2" counterexample
}

# lift_mutant NAME OLD NEW
# These are left to the exhaustive check: most need a run of faults that chance seldom gives.
lift_mutant() {
	prepare "lift/$1" internal/lease/word.go "$2" "$3" || return 0
	catch internal/lease 'TestModel$/lifts' counterexample
}

# chaos_mutant NAME GUARD FILE OLD NEW [FILE OLD NEW]...
chaos_mutant() {
	local guard=$2 first
	prepare "chaos/$1" "${@:3}" || return 0
	if [[ $3 == internal/lease/* ]]; then
		catch internal/lease 'TestModel$' counterexample
	fi
	go test -c -overlay "$work/overlay.json" -o "$work/chaos.test" ./internal/suites/chaos
	for ((first = 0; first < 400; first += 10)); do
		"$work/chaos.test" -test.run TestChaos -first "$first" -schedules 10 -test.timeout 5m >"$work/out" 2>&1 || true
		if grep -m1 -o -E "(not linearizable|lease outlived its term): $guard.*" "$work/out"; then
			echo "ok   $name: caught within $((first + 10)) schedules"
			return
		fi
	done
	fail "not caught in 400 schedules"
}

test_mutant "all memberships have one fingerprint" heartbeat TestWordFromAnotherMembershipLiftsNoPromise \
	internal/lease/book.go 'group.Sum32()' '0'
test_mutant "a leader without a vote has a lease" heartbeat TestLeaderWithoutAVoteHasNoLease \
	internal/lease/credit.go ' && b.votes' ''
test_mutant "a datagram's run is ignored" heartbeat TestOnlyTheRunThatWasPromisedEndsAPromise \
	internal/lease/datagram.go 'Run: m.Session, ' ''
test_mutant "a recovered voter gives its word" heartbeat TestRecoveredVoterNeitherLiftsItsPromiseNorGivesItsWord \
	internal/lease/witness.go 'w.recovered &&' 'false &&'
test_mutant "more is counted than a voter assumes" internal/lease TestModel \
	internal/lease/rules.go 'if rtt <= FarRTT {' 'if false {'
test_mutant "a slow answer outlasts what a voter owes once it is switched on" internal/suites/scenario TestVoterSwitchedOnAfterASlowAnswerKeepsItsPromise \
	internal/lease/rules.go 'if rtt <= FarRTT {' 'if false {' \
	internal/guard/guard.go 'g.book.Assume(time.Now(), ' '_ = (' \
	wiring.go 'Retractions: true' 'Retractions: false'
test_mutant "a recovery goes unnoticed" internal/suites/scenario TestRecoveredServersWaitOutTheLeaseOfTheLeaderThatTheyLeaveOut \
	internal/guard/guard.go 'r.MayBeRecovered()' 'false'
test_mutant "no promise is assumed before Watch" internal/suites/scenario TestVoterAssumesAPromiseBeforeItIsWatched \
	internal/guard/guard.go 'if toBeOn {' 'if false {'
test_mutant "a sole voter stands before it has heard a leader" internal/guard TestSoleVoterIsMadeToStandOnlyOnceItHasHeardALeader \
	internal/guard/behind.go ' || g.Sole()' ''
test_mutant "a voter that lacks a committed entry is not behind" internal/suites/scenario TestFoundersThatReplayAnOldMembershipDoNotElectEachOther \
	internal/guard/behind.go 'LastIndex() < committed' 'LastIndex() < 0'
test_mutant "late entries follow their leader's snapshot" internal/suites/scenario TestAppendThatASnapshotHasOvertakenPutsNoPastMembershipBack \
	internal/guard/order.go 'overtaken := ' 'overtaken := false && '
test_mutant "an append with a membership is repeated" internal/suites/scenario TestAppendWithAMembershipIsNotLeftToArriveBehindASnapshot \
	internal/office/progress.go 'p.floor, raftfacts.LastReconfiguration(r.Append),' 'p.floor,'
test_mutant "entries beyond the trailing ones are repeated" internal/office TestAppendsAreRepeatedOnlyFromWhereACopyDoesNoHarm \
	internal/office/progress.go ', p.last+1-min(trailing, p.last)' ''
test_mutant "entries that the leader has compacted are refused" internal/suites/scenario TestGateRefusesNoEntriesThatTheLeaderHasCompacted \
	internal/office/hold.go ' && !g.fallsShort(index, f.last)' ''
test_mutant "a snapshot deletes later entries" internal/suites/scenario TestFollowerRefusesAStockLeadersSnapshotThatWouldDeleteLaterEntries \
	internal/guard/order.go 'req.LastLogIndex < g.View().Raft.LastIndex()' 'false'
test_mutant "a snapshot is sent to a follower that has later entries" internal/suites/scenario TestSnapshotThatIsOlderThanTheFollowersOwnIsNotSent \
	internal/guard/snapshots.go 'if req.LastLogIndex < who.LastLog' 'if false && req.LastLogIndex < who.LastLog'
test_mutant "the first entries of a term are repeated" internal/suites/scenario TestFirstEntriesAfterAForgottenSnapshotAreNotRepeated \
	internal/link/call.go 'pinned := ' 'pinned := false && '
test_mutant "raft steps back at a failed write" internal/suites/scenario TestWritesThatFailAsACutEndsLoseNoEntries \
	internal/office/reign.go 'return errNotStored' 'return nil'
test_mutant "a sole voter's timer runs out during a snapshot" internal/suites/scenario TestFounderOnADiskFromItsTimeAloneHearsTheLeaderThroughASnapshotThatFails \
	internal/guard/heartbeats.go 'fast != nil && g.Sole()' 'false'
test_mutant "the first entries after a snapshot are repeated" internal/suites/scenario TestFirstEntriesAfterASnapshotAreNotRepeated \
	internal/office/progress.go 'p.agreed && index >= p.floor' 'true'
test_mutant "a shutdown leaves the probe's write behind" internal/suites/scenario TestShutdownWaitsForTheWriteOfTheProbe \
	internal/office/evidence.go 'o.g.Work.Go(func() {
		a.Wrote' 'func(f func()) { go f() }(func() {
		a.Wrote'
test_mutant "a follower's read outlasts its term" internal/reads TestFollowerAsksAgainIfTheTermHasChangedDuringARead \
	internal/reads/follower.go 'r.raft().CurrentTerm() != t.term' 'false'
test_mutant "a deposed leader names a commit index" internal/reads TestLeaderNamesNoCommitIndexThatMayNotBeOfItsTerm \
	internal/reads/serve.go ' && r.g.Leading() == t.term' ''
test_mutant "a leader names a commit index during a restore" internal/reads TestLeaderNamesNoCommitIndexThatMayNotBeOfItsTerm \
	internal/reads/serve.go 'err == nil && r.established(t.term)' 'err == nil'
test_mutant "a third leader cancels the second's promise" internal/lease TestVoterIsBoundUntilItsPromiseIsEnded \
	internal/lease/voter.go 'v.former.extend(v.latest.end, v.latest.firm)' ''
test_mutant "the first of three leaders ends the second's promise" internal/lease TestVoterIsBoundUntilItsPromiseIsEnded \
	internal/lease/voter.go 'v.former.to = Reign{}' ''

guard_mutant "a leader of two keeps its lease through a change" TestLeaderOfTwoVotersCountsNoPromiseWhileItSendsAChange \
	proof.go 'mayLeaveOne := ' 'mayLeaveOne := false && '
guard_mutant "an append commits beyond its end" TestAppendCommitsNothingBeyondItsEnd \
	route.go 'rpc.Command = withCommitWithin(req)' ''
guard_mutant "a commit notice may be of any term" TestCommitNoticeCommitsOnlyTheEntryThatItNames \
	order.go 'r.Follows(leader, entry.Term)' 'true'
guard_mutant "a snapshot may overtake a notice" TestNoSnapshotComesBetweenTheCheckOfANoticeAndItsOffer \
	order.go 'g.order.turn, func() { // the notice' 'make(chan struct{}, 1), func() { // the notice'
guard_mutant "the office alone holds back a voter that is behind" TestLoserThatIsBehindMayForgetTheWinnerButNotStand \
	votes.go 'behind := ' 'behind := false && '
guard_mutant "a voter that is switched on forgets raft's loyalty" TestVoterThatIsSwitchedOnOwesWhatIsLeftOfRaftsLoyalty \
	guard.go 'g.book.Assume(time.Now(), ' '_ = ('
guard_mutant "a loser that is behind keeps its winner" TestLoserThatIsBehindMayForgetTheWinnerButNotStand \
	votes.go 'forgets := ' 'forgets := false && '
guard_mutant "the book learns raft's term late" TestBookPromisesNothingForATermThatRaftHadLeftBeforeAttach \
	guard.go 'g.book.Entered(r.CurrentTerm())' ''
guard_mutant "an inquiry may be of any term" TestInquiryIsOfNoTermThatRaftWouldHeed \
	calls.go 'min(term, 1)' 'term'
guard_mutant "a vote names no candidate" TestRaftTellsCandidatesApartByTheirAddressAlone \
	votes.go 'nameCandidate(*req)' '*req'
guard_mutant "the link's word passes for an answer" TestCallSucceedsOnlyWithTheAnswerOfTheMemberThatWasAsked \
	calls.go 'cmp.Or(err, errUnanswered)' 'cmp.Or(err)'
guard_mutant "any server may answer a call" TestCallSucceedsOnlyWithTheAnswerOfTheMemberThatWasAsked \
	calls.go 'sender != "" && sender != asked' 'false'
guard_mutant "any server may grant a vote" TestVoteCountsOnlyFromTheMemberThatWasAsked \
	calls.go 'err == nil && strict' 'false'
guard_mutant "an attempt writes to raft's response" TestLateEndOfAnAttemptTouchesNothing \
	calls.go 'request, P(new(Resp))' 'request, resp'
guard_mutant "any server may answer in a pipeline" TestPipelineThatIsMisdirectedGivesNoSuccess \
	term.go 'err != nil && t.Guarded()' 'false'
guard_mutant "a pipeline is redirected with no gate" TestPipelineIsNotRedirectedWhileThePluginIsOff \
	pipeline.go 'if g.On() {' 'if true {'
guard_mutant "the layer alone holds a vote" TestNoVoteIsCastWhileAPromiseStands \
	votes.go 'if !g.book.BeginVote(' 'if false && !g.book.BeginVote('
guard_mutant "the layer alone holds an election" TestNoElectionIsWonWhileAPromiseStands \
	votes.go 'return errBound' 'return nil'
guard_mutant "a voter that is off stands against its leader" TestRaftIsNotMadeToStandAgainstAPromiseThatNoVoteWouldMeet \
	votes.go 'loyal := ' 'loyal := false && '
guard_mutant "a sole voter stands against its promise" TestRaftIsNotMadeToStandAgainstAPromiseThatNoVoteWouldMeet \
	votes.go 'bound := ' 'bound := false && '
guard_mutant "a voter passes on a promise that is not booked" TestAnswerPromisesNoMoreThanTheBookHas \
	heartbeats.go 'min(promise, g.owes(' 'max(promise, g.owes('
guard_mutant "the steward alone keeps the gate" TestNoSuccessPassesAShutGateWhateverTheStewardSays \
	gate.go 'case !t.Gate().Open:' 'case false:'
guard_mutant "a pipeline's offer outlasts the gate" TestPipelineWithdrawsASuccessThatRaftHasNotTakenWhenTheGateShuts \
	pipeline.go 'gate = t.Gate()' ''
guard_mutant "the steward's wait uses up a transfer's shut gate" TestGateIsShutAfterATransferHoweverLongTheStewardHasWaited \
	gate.go 'shut() // an adviser' '// the steward'
guard_mutant "the fast path takes a later term" TestFastPathGetsOnlyAHeartbeatThatCanChangeNothing \
	heartbeats.go ' && r.CurrentTerm() == req.Term' ''
guard_mutant "the fast path runs beside a later leader" TestFastPathGetsOnlyAHeartbeatThatCanChangeNothing \
	route.go 'g.beats.raise(term)' ''
guard_mutant "the fast path runs beside raft's timer" TestFastPathGetsOnlyAHeartbeatThatCanChangeNothing \
	heartbeats.go 'quiet := ' 'quiet := true || '
guard_mutant "the state lock keeps nothing out" TestFastPathGetsOnlyAHeartbeatThatCanChangeNothing \
	guard.go 'stateLock: make(chan struct{}, 1)' 'stateLock: make(chan struct{}, 2)'

model_mutant "a later term ends a promise" wiped $'if d.to.is(r) {\n\t\t\t*d =' $'if r.Term >= d.to.Term {\n\t\t\t*d ='
model_mutant "a later term waives a promise" wiped $'if d.to.is(r) {\n\t\t\td.firm' $'if r.Term >= d.to.Term {\n\t\t\td.firm'
model_mutant "a later term replaces a promise" wiped 'v.former = v.latest' ''
model_mutant "the latest term frees a vote from every promise" wiped 'v.former.bound(vote)' '(&debt{v.latest.to, v.former.end, v.former.firm, false}).bound(vote)'
model_mutant "another run passes for the leader" another_run 'r.Run == other.Run ||' 'true ||'
model_mutant "any leader agrees to a retraction" another_run 'd.to.is(r) && !v.askedAt' '!v.askedAt'

lift_mutant "a stale word counts" '!w.Since.Before(v.forgotAt)' 'true'
lift_mutant "a word from another configuration counts" 'w.Group == own.Group' 'true'
lift_mutant "a quorum stands in for every voter" 'len(words) == voters' 'len(words) > voters/2'
lift_mutant "the term need not have ended" 'return w.Ended &&' 'return'
lift_mutant "half of the voters are a quorum" 'w.Term) > voters/2' 'w.Term) >= voters/2'
lift_mutant "a voter in a later term counts" 'w.Term == term' 'w.Term >= term'
lift_mutant "a voter in an earlier term counts" 'w.Term == term' 'w.Term <= term'
lift_mutant "known promises are lifted too" 'v.assumedEnd = time.Time{}' 'v.assumedEnd, v.latest = time.Time{}, debt{}'

chaos_mutant "no gate" "raft's VerifyLeader" internal/guard/gate.go \
	'case !t.Guarded():' 'case true:'
chaos_mutant "a lease that outlasts the promises" HasLease internal/lease/rules.go \
	'return promise - promise/100' 'return promise + 400*time.Millisecond'
chaos_mutant "any leader ends an assumed promise" HasLease internal/lease/voter.go \
	'Release(r Reign) {' 'Release(r Reign) { v.assumedEnd = time.Time{}'
chaos_mutant "a read does not wait for the state machine" ReadBarrier internal/reads/await.go \
	'if before.reached {' 'if before.reached || r.raft().AppliedIndex() >= index && t.leader != r.g.ID() {'
chaos_mutant "a read needs no proof of leadership" ReadBarrier internal/reads/leader.go \
	'if !r.g.HasLease() && r.g.Verify(ctx) != nil {' 'if false {'

if ((chosen == 0)); then
	echo "no mutant matches: ${patterns[*]}" >&2
	exit 2
fi
((failed == 0))
