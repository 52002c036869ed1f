package dynatune

import (
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/internal/calls"
	"github.com/raftdynatune/raft-dynatune/internal/courier"
	"github.com/raftdynatune/raft-dynatune/internal/inbox"
	"github.com/raftdynatune/raft-dynatune/internal/leader"
	"github.com/raftdynatune/raft-dynatune/internal/observe"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
	"github.com/raftdynatune/raft-dynatune/internal/succession"
	"github.com/raftdynatune/raft-dynatune/internal/wake"
)

// wire builds the parts, and gives each what it needs of the others. The layer
// starts silent, so it calls none of them before Watch.
func (t *Transport) wire(conn net.PacketConn) (err error) {
	cfg, conf := &t.cfg, t.cfg.Raft
	var carry func(heartbeat.Peer, []byte)
	if !cfg.DisableCarrier {
		carry = func(to heartbeat.Peer, datagram []byte) { t.courier.Carry(to, datagram) }
	}
	agrees := len(cfg.Keys) == 0 && !cfg.InsecureNoKeys
	t.layer, err = heartbeat.New(heartbeat.Config{
		ID: string(conf.LocalID), Conn: conn, Keys: cfg.Keys, InsecureNoKeys: cfg.InsecureNoKeys, PeerKeys: agrees,
		Priority: cfg.Priority, Rebalance: cfg.Rebalance, Carry: carry,
		Timeout: conf.HeartbeatTimeout, Tuning: cfg.Tuning, Mode: heartbeat.Silent, HostTerms: true, Retractions: true,
		PauseTolerance: cfg.PauseTolerance, MaxAllowance: conf.LeaderLeaseTimeout, AllowanceCeiling: cfg.MaxAllowance,
		Dial:      dialer(cfg, t.inner, func() []raft.Server { return t.current().servers }),
		Resolve:   resolver(cfg, t.inner, conn),
		Accept:    func(payload []byte) bool { return raftfacts.SpeaksPacked(conf.ProtocolVersion, payload) },
		OnBeat:    func(beat heartbeat.Beat) { t.inbox.OnBeat(beat) },
		OnReturn:  func(r heartbeat.Return) { t.calls.Returned(r.From, r.RTT, r.Restarted) },
		Testimony: func() []byte { return t.driver.Testify() },
		OnAck: func(ack heartbeat.Ack) {
			if g := t.current().reign; g != nil {
				g.Acked(ack)
			}
		},
	})
	if err != nil {
		return err
	}
	t.cpu = sched.Of(conn)
	t.calls = calls.New(calls.Config{
		Inner: t.inner, Work: t.work, CPU: t.cpu, On: t.on, Knock: t.knock,
		Moved:    func() { t.moved.Store(true); wake.Poke(t.changed) },
		Assented: func(id raft.ServerID) { t.backstop.Assented(string(id)) },
	})
	t.courier, err = courier.New(courier.Config{
		ID: string(conf.LocalID), Agrees: agrees, Layer: t.layer, LocalAddr: t.inner.LocalAddr, Call: t.calls.Own, Work: t.work,
		Open: func() bool { return t.current().mode != ModeOff },
	})
	if err != nil {
		return errors.Join(err, t.layer.Close())
	}
	t.drainer = t.newDrainer()
	t.loop = raftfacts.NewMainLoop(t.work.Done(), t.falsify)
	t.reader = t.newReader()
	t.inbox = inbox.New(inbox.Config{
		Question: t.reader.Serve,
		Header:   t.header(), AddressedHeader: t.leaderHeader,
		Timeout: conf.HeartbeatTimeout, Lease: conf.LeaderLeaseTimeout, Succession: !cfg.DisableSuccession,
		Layer: t.layer, Loop: t.loop, Work: t.work, On: t.on, Parcel: t.serveParcel, Changed: func() { wake.Poke(t.changed) },
	})
	t.driver = succession.NewDriver(succession.Config{
		Raft: conf, Disabled: cfg.DisableSuccession, Layer: t.layer, Inbox: t.inbox, Voters: t.calls, Log: t.log,
		Running: t.running, Untune: func() { t.current().watcher.untune() }, Interrupt: t.changed,
	})
	t.pipelines = leader.Pipelines{ReignOf: t.reignOf, Lease: conf.LeaderLeaseTimeout, ShutDown: t.shutDown, Loop: t.loop, Work: t.work}
	t.journal = observe.NewJournal(conf, cfg.OnEvent, t.log, t.work.Done())
	t.conditions = observe.Conditions{Journal: t.journal, Log: t.log, Socketless: t.socketless}
	return nil
}

// beginReign starts the parts of one term of office. The lock is held.
func (t *Transport) beginReign(term uint64, header raft.RPCHeader) *leader.Reign {
	s := &t.state
	g := leader.Begin(leader.Config{
		Lease: t.cfg.Raft.LeaderLeaseTimeout, Timeouts: s.watcher.timeouts, Weighs: t.cfg.Rebalance > 0,
		Layer: t.layer, Calls: t.calls, Work: t.work, On: t.on, Refresh: t.syncServers, ShutDown: t.shutDown,
	}, term, header, s.servers, s.mode == ModeOn)
	watchdog := leader.Watchdog{Limit: t.cfg.StallTimeout, Raft: s.raft, Loop: t.loop, Restoring: s.watcher.restoring, Log: t.log}
	t.work.Go(func() { watchdog.Watch(g) })
	s.steward = &leader.Steward{Reign: g, Limit: t.cfg.StallTimeout, Raft: s.raft, Restoring: s.watcher.restoring, Log: t.log}
	return g
}

// knock returns a request that a peer's plugin answers at once, whatever its disk does. The
// first release takes it for a heartbeat of term 1, so it is sent only once that term is past.
func (t *Transport) knock() *raft.AppendEntriesRequest {
	if t.current().raft.CurrentTerm() <= 1 {
		return raftfacts.Parcel(t.cfg.Raft.LocalID, nil)
	}
	return raftfacts.Express(t.cfg.Raft.LocalID, t.inner.LocalAddr(), []byte{0}) // some fast paths need content
}

func (t *Transport) shutDown() bool {
	r := t.current().raft
	return r != nil && r.State() == raft.Shutdown
}

func (t *Transport) on() bool { return t.current().mode == ModeOn }

func (t *Transport) running() succession.Raft {
	if s := t.current(); s.mode == ModeOn && !t.work.Stopped() {
		return s.raft
	}
	return nil
}

func (t *Transport) reignOf(term uint64) *leader.Reign {
	if g := t.current().reign; g != nil && g.Term() == term {
		return g
	}
	return nil
}

// falsify may be called under any lock, so it leaves the work to the control loop.
func (t *Transport) falsify(fact error) {
	select {
	case t.falsified <- fmt.Errorf("this version of raft does not behave as the plugin needs: %w", fact):
	default:
	}
}

func warnOfUntestedRaft(log hclog.Logger, info *debug.BuildInfo) {
	if version, untested := raftfacts.Untested(info); untested {
		log.Warn("this version of hashicorp/raft is untested; if it proves to differ, the plugin will run as stock raft",
			"version", version, "tested", strings.Join(raftfacts.Tested, ", "))
	}
}

// header returns the header for what this node's own raft, or the plugin of a
// peer, reads. It lacks the address, for which the host's provider must be asked.
func (t *Transport) header() raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: t.cfg.Raft.ProtocolVersion, ID: []byte(t.cfg.Raft.LocalID)}
}

// leaderHeader returns what raft puts on its heartbeats. It runs the host's code,
// so it must not be called inside a call of the host's.
func (t *Transport) leaderHeader() raft.RPCHeader {
	header := t.header()
	header.Addr = t.inner.EncodePeer(t.cfg.Raft.LocalID, t.inner.LocalAddr())
	return header
}
