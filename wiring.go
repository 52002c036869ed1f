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
	"github.com/raftdynatune/raft-dynatune/internal/drain"
	"github.com/raftdynatune/raft-dynatune/internal/guard"
	"github.com/raftdynatune/raft-dynatune/internal/handover"
	"github.com/raftdynatune/raft-dynatune/internal/lease"
	"github.com/raftdynatune/raft-dynatune/internal/link"
	"github.com/raftdynatune/raft-dynatune/internal/observe"
	"github.com/raftdynatune/raft-dynatune/internal/office"
	"github.com/raftdynatune/raft-dynatune/internal/raftfacts"
	"github.com/raftdynatune/raft-dynatune/internal/reads"
	"github.com/raftdynatune/raft-dynatune/internal/sched"
)

// wire builds the parts, and gives each what it needs of the others. The layer
// starts silent, so it calls none of them before Watch.
func (t *Transport) wire(conn net.PacketConn) (err error) {
	cfg, conf := &t.cfg, t.cfg.Raft
	var carry func(heartbeat.Peer, []byte)
	if !cfg.DisableCarrier {
		carry = func(to heartbeat.Peer, datagram []byte) { t.link.Send(to, datagram) }
	}
	agrees, book := len(cfg.Keys) == 0 && !cfg.InsecureNoKeys, lease.NewBook(string(conf.LocalID), conf.HeartbeatTimeout)
	// This asks raft, since a follower's view learns of a removal only at the next chores.
	dial := probeDial(cfg, func() bool { return t.removed(t.guard.View().Raft.Servers()) })
	t.layer, err = heartbeat.New(heartbeat.Config{
		ID: string(conf.LocalID), Conn: conn, Keys: cfg.Keys, InsecureNoKeys: cfg.InsecureNoKeys, PeerKeys: agrees,
		Priority: cfg.Priority, Rebalance: cfg.Rebalance, Carry: carry, Lease: book,
		Timeout: conf.HeartbeatTimeout, Tuning: cfg.Tuning, Mode: heartbeat.Silent, HostTerms: true, Retractions: true,
		PauseTolerance: cfg.PauseTolerance, MaxAllowance: conf.LeaderLeaseTimeout, AllowanceCeiling: cfg.MaxAllowance, Patient: cfg.UnguardedReads,
		Dial:      dialer(dial, t.inner, func() []raft.Server { return t.guard.View().Servers }),
		Resolve:   resolver(cfg, t.inner, conn, dial),
		Accept:    func(payload []byte) bool { return raftfacts.SpeaksPacked(conf.ProtocolVersion, payload) },
		OnBeat:    func(beat heartbeat.Beat) { t.guard.OnBeat(beat) },
		OnAck:     func(ack heartbeat.Ack) { t.guard.OnAck(ack) },
		OnReturn:  func(r heartbeat.Return) { t.link.Returned(r) },
		Testimony: func() []byte { return t.office.Testify() },
	})
	if err != nil {
		return err
	}
	t.cpu = sched.Of(conn)
	t.guard = guard.New(conf, t.inner, t.layer, book, t.work)
	t.door, t.guard.Succession = t.guard, !cfg.DisableSuccession
	if t.link, err = link.New(t.guard, t.cpu, agrees); err != nil {
		return errors.Join(err, t.layer.Close())
	}
	t.link.Shut.Store(true)
	t.reader = reads.New(t.guard, t.work)
	t.office = office.New(t.guard, t.link, office.Settings{
		Settings: handover.Settings{StallTimeout: cfg.StallTimeout, HasStore: cfg.StableStore != nil, Unguarded: cfg.UnguardedReads},
		Store:    cfg.StableStore, Applied: t.reader.Applied, Weighs: cfg.Rebalance > 0, Log: t.log,
	})
	t.drainer = drain.New(t.guard, t.office)
	t.journal = observe.NewJournal(conf, cfg.OnEvent, t.log, t.work.Done())
	t.conditions = observe.Conditions{Journal: t.journal, Log: t.log, Socketless: t.socketless}
	t.guard.Start(t.link, t.office, map[byte]guard.Handler{
		link.Greeting: t.link.Serve, link.Datagram: t.link.Serve, reads.ParcelKind: t.reader.Serve, drain.ParcelKind: t.drainer.Serve,
		office.ParcelKind: t.office.Serve,
	}, cfg.Mode == ModeOn && t.unsent == nil)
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
		log.Warn("this version of hashicorp/raft is untested; the plugin notices only a few of the ways in which it could differ",
			"version", version, "tested", strings.Join(raftfacts.Tested, ", "))
	}
}
