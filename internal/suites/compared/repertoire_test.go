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
)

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
}
