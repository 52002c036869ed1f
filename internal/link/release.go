package link

import "time"

// Raft picks at random between a transfer's work and its own, so the second of two releases is sure to reach the former.
const releasesPerTransfer = 2

// Release ends the waits for missing peers, if the plugin is off or raft is transferring its leadership,
// which it tries for limit. Call it several times a second.
//
// A transfer needs the goroutine that waits here, and raft refuses writes while one lasts.
// Each release lengthens raft's back-off, so a transfer gets no more than it needs.
func (b *Link) Release(transferring bool, limit time.Duration) {
	on := b.g.On()
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	if !transferring || now.After(b.transferEnd) {
		b.releases, b.transferEnd = 0, now.Add(limit)
	}
	if on && (!transferring || b.releases == releasesPerTransfer) {
		return
	}
	next := b.releases + 1
	for _, l := range b.lines {
		if !l.missing(now) {
			continue
		}
		if on {
			go b.OnStale(l.home.ID, 0)
		}
		if l.holding > 0 {
			l.released, b.releases = now, next
			l.news.Broadcast()
		}
	}
}
