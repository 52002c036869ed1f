package compared

import "github.com/raftdynatune/raft-dynatune/internal/testkit/fault"

// hostKinds are those that even the default run must do.
var hostKinds = []fault.Kind{
	fault.Restored, fault.Relapsed, fault.RestoreFailed, fault.Recovered, fault.Reverted, fault.Drained, fault.DrainNeeded,
	fault.NotifySlowed, fault.VotesSlowed,
}

// openings are taken in turn by the seeds, so that a short run has every one. Each opens
// an episode, since raft's own guarantees hold through some only if the group is whole.
var openings = []func(*planner){
	(*planner).restoreBackup, (*planner).relapse, (*planner).failRestore, (*planner).recoverFollowers, (*planner).revert,
	(*planner).drain, (*planner).drainNeeded, (*planner).slowNotify, (*planner).slowVotes,
}

// kinds are the others, which a long run must do.
var kinds = []fault.Kind{
	fault.Killed, fault.PowerLost, fault.Stopped, fault.Bounced, fault.Paused, fault.Frozen, fault.Reseated, fault.DiskSlowed,
	fault.DiskHung, fault.DiskFilled, fault.ApplyLagged, fault.Partitioned, fault.CutOneWay, fault.TCPCut, fault.DialsCut,
	fault.LinkCut, fault.Blinked, fault.UDPBlocked, fault.StreamsDropped, fault.Lossy, fault.RTTStepped, fault.Snapshotted,
	fault.SlowSnapshot, fault.Transferred, fault.PassedAround, fault.LeftToTheDead, fault.Reconfigured,
	fault.DiskStalled, fault.ApplyHung,
}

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
