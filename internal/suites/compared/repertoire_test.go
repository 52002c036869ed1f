package compared

// A kind is a kind of fault. A long run must do each.
type kind string

const (
	killed         kind = "kills"
	powerLost      kind = "losses of power"
	stopped        kind = "clean stops"
	bounced        kind = "quick restarts"
	paused         kind = "pauses"
	frozen         kind = "freezes of a host"
	reseated       kind = "swaps of addresses"
	diskSlowed     kind = "slow disks"
	diskHung       kind = "hung disks"
	diskFilled     kind = "disks that fail writes"
	lagged         kind = "lagging state machines"
	partitioned    kind = "partitions"
	cutOneWay      kind = "one-way cuts"
	tcpCut         kind = "cuts of TCP alone"
	dialsCut       kind = "cuts of dials alone"
	linkCut        kind = "cuts of one link"
	blinked        kind = "blinks of the whole network"
	udpBlocked     kind = "blocks of UDP"
	streamsDropped kind = "streams that die with no word"
	lossy          kind = "spells of loss"
	rttStepped     kind = "steps of the round trip"
	snapshotted    kind = "catch-ups by snapshot"
	slowSnapshot   kind = "catch-ups by a slow snapshot"
	transferred    kind = "transfers"
	passedAround   kind = "repeated transfers"
	leftToTheDead  kind = "transfers to a dead server"
	reconfigured   kind = "changes of membership"

	restored      kind = "restores of a backup"
	relapsed      kind = "failed writes just after a snapshot"
	restoreFailed kind = "restores that fail on a follower"
	recovered     kind = "recoveries beside a leader that is cut off"
	reverted      kind = "servers put back to an old image"
	drained       kind = "drains, each followed by a stop"
	drainNeeded   kind = "drains of a server that the quorum needs"
	notifySlowed  kind = "slow readers of NotifyCh"
	votesSlowed   kind = "slow writes of the term and the vote"
)

// hostKinds are those that even the default run must do.
var hostKinds = []kind{restored, relapsed, restoreFailed, recovered, reverted, drained, drainNeeded, notifySlowed, votesSlowed}

// openings are taken in turn by the seeds, so that a short run has every one. Each opens
// an episode, since raft's own guarantees hold through some only if the group is whole.
var openings = []func(*planner){
	(*planner).restoreBackup, (*planner).relapse, (*planner).failRestore, (*planner).recoverFollowers, (*planner).revert,
	(*planner).drain, (*planner).drainNeeded, (*planner).slowNotify, (*planner).slowVotes,
}

var kinds = []kind{
	killed, powerLost, stopped, bounced, paused, frozen, reseated, diskSlowed, diskHung, diskFilled, lagged,
	partitioned, cutOneWay, tcpCut, dialsCut, linkCut, blinked, udpBlocked, streamsDropped, lossy, rttStepped,
	snapshotted, slowSnapshot, transferred, passedAround, leftToTheDead, reconfigured,
}

func (k kind) String() string { return "fault: " + string(k) }

// repertoire is what an episode is drawn from. Repeats are weights.
var repertoire = []func(*planner){
	(*planner).takeDown, (*planner).takeDown, (*planner).takeDown, (*planner).bounce, (*planner).roll, (*planner).roll,
	(*planner).stall, (*planner).stall, (*planner).reseat,
	(*planner).slowDisk, (*planner).hangDisk, (*planner).fillDisks, (*planner).fillDisks, (*planner).lag,
	(*planner).partition, (*planner).cutPartly, (*planner).cutPartly, (*planner).cutDials, (*planner).cutLink, (*planner).blink,
	(*planner).blockUDP, (*planner).dropStreams, (*planner).losePackets, (*planner).stepRTT,
	(*planner).catchUp, (*planner).catchUp, (*planner).transfer, (*planner).transferToTheDead, (*planner).dismiss,
	(*planner).drain, (*planner).slowVotes,
}
