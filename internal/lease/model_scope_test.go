package lease

// A scope bounds one search. Time, heartbeats and losses are never bounded.
type scope struct {
	name    string
	voters  int // spares included
	terms   uint8
	timeout ticks // as configured
	// The lengths of promise to choose from. With none, the transport is not used.
	udp, inner []ticks
	delayed    int // messages in flight at a time, besides those that arrive at once
	voting     voting

	restarts, switches uint8
	startOff           bool // all but the leader
	hungStores         bool // a voter may answer in a term that it does not store
	transfers          bool
	resignations       bool
	retractions        bool

	ghost      uint8 // the reign of a leader that has outlived its group, if any
	recoveries bool  // servers may be given a membership that leaves the first leader out

	lifts   bool  // voters give their words
	wipes   bool  // a restart may lose the disk
	changes uint8 // of membership
	spares  int   // servers that begin outside the group
	// A leader that is removing itself still counts on promises, as its gate does.
	outsidersCount bool
}

// voting says how finely an election is interleaved with all else.
type voting uint8

const (
	atOnce voting = iota
	oneByOne
	inTwoSteps // the ledger lets a vote through, and raft casts it later
)

// A flaw takes one cure or one assumption out of the model.
type flaw uint8

const (
	sound flaw = iota
	vouchWithoutLease
	creditFullTimeout
	noDiscount
	retractWithoutConsent
	assumeNothing
	promiseWhileVoting
	forgetFarPromise
	switchOffWhileVoting
	speakWhileLeading
	endedUnelected
	wipedInEarlierTerm
	speakUnderOutsider
	speakOwingNothing // in place of silence under a leader that is removing itself
	allForgetOutsider
	laterTermReleases
	laterTermWaives
	laterTermReplaces
	latestTermExempts
	runIgnored
	ghostVouches
	speakWhenRecovered
	recoveryForgotten
)

var (
	short = []ticks{1}
	long  = []ticks{2}
	both  = []ticks{1, 2}
)

// Each of these is shown to fail with some flaw, as well as to hold without.
var (
	restartScope = scope{
		name: "3 voters, restarts", voters: 3, terms: 3, timeout: 1, udp: short,
		voting: oneByOne, restarts: 1, hungStores: true, resignations: true,
	}
	modeScope = scope{
		name: "3 voters, modes", voters: 3, terms: 2, timeout: 5, udp: long, inner: long,
		switches: 2, startOff: true,
	}
	slowVoteScope = scope{
		name: "3 voters, slow votes", voters: 3, terms: 2, timeout: 1, udp: short, inner: short,
		voting: inTwoSteps, switches: 2,
	}
	retractionScope = scope{
		name: "3 voters, retractions", voters: 3, terms: 2, timeout: 2, udp: both,
		delayed: 1, retractions: true,
	}
	farScope = scope{
		name: "3 voters, far answers", voters: 3, terms: 2, timeout: 3, inner: []ticks{3},
		delayed: 1, restarts: 1, switches: 1, startOff: true,
	}
	// It takes five to elect a leader without the old one and without the voter
	// that then fails to store the term.
	fiveScope = scope{
		name: "5 voters, restarts", voters: 5, terms: 3, timeout: 1, udp: short,
		restarts: 1, hungStores: true, resignations: true,
	}
	liftScope = scope{
		name: "3 voters, lifts and wipes", voters: 3, terms: 3, timeout: 1, udp: short,
		restarts: 1, hungStores: true, resignations: true, lifts: true, wipes: true,
	}
	contestScope = scope{
		name: "3 voters, lifts during an election", voters: 3, terms: 2, timeout: 1, udp: short,
		voting: inTwoSteps, restarts: 2, hungStores: true, lifts: true,
	}
	removalScope = scope{
		name: "3 voters, lifts and a removal", voters: 3, terms: 2, timeout: 1, udp: short,
		restarts: 2, changes: 1, outsidersCount: true, lifts: true,
	}
	fourRemovalScope = scope{
		name: "4 voters, lifts and a removal", voters: 4, terms: 2, timeout: 1, udp: short,
		restarts: 1, changes: 1, outsidersCount: true, lifts: true,
	}
	anewScope = scope{
		name: "3 voters, a leader of a wiped group", voters: 3, terms: 2, timeout: 1, udp: short,
		restarts: 1, ghost: laterGhost,
	}
	twinScope = scope{
		name: "3 voters, another run of the leader", voters: 3, terms: 2, timeout: 2, udp: both,
		retractions: true, ghost: twinGhost,
	}
	recoveryScope = scope{
		name: "3 voters, lifts and recoveries", voters: 3, terms: 3, timeout: 1, udp: short,
		restarts: 1, recoveries: true, lifts: true,
	}
	survivorScope = scope{
		name: "2 voters, lifts and a sole survivor", voters: 2, terms: 3, timeout: 1, udp: short,
		restarts: 2, recoveries: true, lifts: true,
	}
)

var quickScopes = []scope{restartScope, modeScope, slowVoteScope, retractionScope, liftScope, anewScope, twinScope, survivorScope}

var usualScopes = []scope{
	farScope,
	fiveScope,
	contestScope,
	removalScope,
	fourRemovalScope,
	recoveryScope,
	{
		name: "3 voters, a leader of a wiped group and three terms", voters: 3, terms: 3, timeout: 1, udp: short,
		resignations: true, ghost: laterGhost,
	},
	{
		name: "2 voters and a spare, lifts", voters: 3, spares: 1, terms: 3, timeout: 1, udp: short,
		restarts: 1, changes: 1, lifts: true,
	},
	{
		name: "3 voters, lifts and modes", voters: 3, terms: 3, timeout: 1, udp: short, inner: short,
		switches: 2, startOff: true, lifts: true,
	},
	{
		name: "3 voters, lifts and a restart of all", voters: 3, terms: 3, timeout: 1, udp: short,
		restarts: 3, lifts: true,
	},
	{
		name: "3 voters, delays", voters: 3, terms: 3, timeout: 1, udp: short,
		delayed: 1, restarts: 1, hungStores: true, resignations: true,
	},
	{
		// A heartbeat outlives a switch, as it does not a restart.
		name: "3 voters, late heartbeats and switches", voters: 3, terms: 3, timeout: 1, udp: short, inner: short,
		delayed: 1, switches: 2, startOff: true,
	},
	{
		name: "3 voters, transfers", voters: 3, terms: 3, timeout: 1, udp: short, inner: short,
		restarts: 1, transfers: true,
	},
	{
		name: "3 voters, retractions and inner answers", voters: 3, terms: 2, timeout: 2, udp: short, inner: long,
		delayed: 1, retractions: true,
	},
	{
		name: "3 voters, retractions and a restart", voters: 3, terms: 2, timeout: 2, udp: both,
		delayed: 1, restarts: 1, retractions: true,
	},
	{
		name: "3 voters, retractions and modes", voters: 3, terms: 2, timeout: 2, udp: short, inner: long,
		delayed: 1, switches: 1, startOff: true, retractions: true,
	},
	{
		name: "3 voters, retractions in three terms", voters: 3, terms: 3, timeout: 2, udp: both,
		restarts: 1, hungStores: true, retractions: true,
	},
	{
		name: "4 voters, restarts", voters: 4, terms: 3, timeout: 1, udp: short,
		restarts: 1, hungStores: true, resignations: true,
	},
	{
		name: "4 voters, transfers and modes", voters: 4, terms: 2, timeout: 1, udp: short, inner: short,
		voting: oneByOne, switches: 2, transfers: true,
	},
}

var deepScopes = []scope{
	{
		name: "3 voters, retractions and resignations", voters: 3, terms: 3, timeout: 2, udp: both,
		restarts: 1, hungStores: true, resignations: true, retractions: true,
	},
	{
		name: "3 voters, delays and slow votes", voters: 3, terms: 3, timeout: 1, udp: short,
		delayed: 1, voting: inTwoSteps, restarts: 1, hungStores: true, resignations: true,
	},
	{
		name: "3 voters, delays and modes", voters: 3, terms: 2, timeout: 5, udp: long, inner: []ticks{5},
		delayed: 1, switches: 2, startOff: true,
	},
	{
		name: "3 voters, retractions and two delays", voters: 3, terms: 2, timeout: 2, udp: both,
		delayed: 2, restarts: 1, retractions: true,
	},
	{
		name: "3 voters, retractions and two switches", voters: 3, terms: 2, timeout: 3, udp: both, inner: long,
		switches: 2, retractions: true,
	},
	{
		name: "4 voters, delays", voters: 4, terms: 3, timeout: 1, udp: short,
		delayed: 1, restarts: 1, hungStores: true, resignations: true,
	},
	{
		name: "5 voters, transfers", voters: 5, terms: 3, timeout: 1, udp: short,
		restarts: 1, transfers: true,
	},
	{
		name: "3 voters, lifts, delays and wipes", voters: 3, terms: 3, timeout: 1, udp: short,
		delayed: 1, voting: oneByOne, restarts: 1, hungStores: true, resignations: true, lifts: true, wipes: true,
	},
	{
		name: "3 voters, lifts and many restarts", voters: 3, terms: 3, timeout: 1, udp: short,
		voting: oneByOne, restarts: 3, hungStores: true, resignations: true, lifts: true,
	},
	{
		name: "3 voters, lifts, late heartbeats and switches", voters: 3, terms: 3, timeout: 1, udp: short, inner: short,
		delayed: 1, switches: 2, startOff: true, resignations: true, lifts: true,
	},
	{
		name: "3 voters, lifts and transfers", voters: 3, terms: 3, timeout: 1, udp: short, inner: short,
		restarts: 1, transfers: true, lifts: true,
	},
	{
		name: "3 voters, lifts and retractions", voters: 3, terms: 3, timeout: 2, udp: both,
		restarts: 1, hungStores: true, retractions: true, lifts: true,
	},
	{
		name: "5 voters, lifts", voters: 5, terms: 3, timeout: 1, udp: short,
		restarts: 1, hungStores: true, lifts: true,
	},
	{
		name: "3 voters, lifts and two changes", voters: 3, terms: 3, timeout: 1, udp: short,
		restarts: 2, changes: 2, outsidersCount: true, lifts: true,
	},
	{
		name: "2 voters and a spare, lifts and two changes", voters: 3, spares: 1, terms: 3, timeout: 1, udp: short,
		restarts: 1, changes: 2, hungStores: true, outsidersCount: true, lifts: true,
	},
	{
		name: "3 voters and a spare, lifts", voters: 4, spares: 1, terms: 3, timeout: 1, udp: short,
		restarts: 1, changes: 1, outsidersCount: true, lifts: true,
	},
	{
		// No voter keeps silent here, and all may forget.
		name: "3 voters, lifts and no lease while leaving", voters: 3, terms: 3, timeout: 1, udp: short,
		restarts: 3, changes: 1, lifts: true,
	},
}
