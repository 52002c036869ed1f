package reads

import "testing"

func (p *progress) apply(index uint64) {
	p.beginApply()
	p.endApply(index, 1)
}

func (p *progress) restore(ok bool) {
	p.beginRestore()
	p.endRestore(ok)
}

func TestProgress(t *testing.T) {
	for name, c := range map[string]struct {
		events           func(*progress)
		through, changed uint64
	}{
		"a barrier passes entries that change nothing": {func(p *progress) { p.apply(5); p.settle(0, 8, 1) }, 8, 5},
		"a late barrier takes nothing back":            {func(p *progress) { p.apply(9); p.settle(0, 8, 1) }, 9, 9},
		"a restore forgets all":                        {func(p *progress) { p.apply(9); p.restore(true) }, 0, 0},
		"a barrier from before a restore is void":      {func(p *progress) { p.restore(true); p.settle(0, 8, 1) }, 0, 0},
		"a barrier from within a restore is void": {func(p *progress) {
			p.beginRestore()
			epoch := p.epoch.Load()
			p.endRestore(true)
			p.settle(epoch, 8, 1)
		}, 0, 0},
		"a barrier after a failed restore is void": {func(p *progress) { p.restore(false); p.settle(p.epoch.Load(), 8, 1) }, 0, 0},
		"the first barrier after a restore dates the state": {func(p *progress) {
			p.restore(true)
			p.settle(p.epoch.Load(), 8, 1)
			p.settle(p.epoch.Load(), 12, 1)
		}, 12, 8},
		"unseen entries count as changes until raft uses the wrapper": {func(p *progress) {
			p.settle(0, 3, 1)
			p.settle(0, 7, 1)
			p.settle(0, 8, 1)
		}, 8, 7},
	} {
		var p progress
		if c.events(&p); p.through.Load() != c.through || p.changed != c.changed {
			t.Errorf("%s: through %d, changed at %d; want %d and %d", name, p.through.Load(), p.changed, c.through, c.changed)
		}
	}
}

func TestWaitersWakeAtTheLowestWantedIndex(t *testing.T) {
	var p progress
	p.watch(9)
	news := p.watch(5).news
	for index := uint64(4); index <= 5; index++ {
		p.apply(index)
		select {
		case <-news:
			if index < 5 {
				t.Error("woken too soon")
			}
		default:
			if index == 5 {
				t.Error("not woken")
			}
		}
	}
}
