package ledger

// A scope bounds one search. Time, heartbeats and losses are never bounded.
type scope struct {
	name    string
	voters  int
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
		restarts: 1, hungStores: true,
	}
)

var quickScopes = []scope{restartScope, modeScope, slowVoteScope, retractionScope}

var usualScopes = []scope{
	farScope,
	fiveScope,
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
		name: "5 voters, resignations", voters: 5, terms: 3, timeout: 1, udp: short,
		restarts: 1, hungStores: true, resignations: true,
	},
	{
		name: "5 voters, transfers", voters: 5, terms: 3, timeout: 1, udp: short,
		restarts: 1, transfers: true,
	},
}
