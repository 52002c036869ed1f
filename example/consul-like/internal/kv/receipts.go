package kv

// maxReceipts is part of the log format: all nodes must forget at one index.
const maxReceipts = 1 << 15

// A receipt is the result of one write.
type receipt struct {
	ID    string
	Index uint64
	OK    bool
}

// receipts remembers the latest writes, to recognize one that is sent again.
type receipts struct {
	// queue is oldest first. Its elements are never overwritten, so that a
	// snapshot can share them.
	queue []receipt
	byID  map[string]bool
	// forgotten is the index of the newest receipt that was dropped.
	forgotten uint64
}

// once calls write unless c has been, or may have been, carried out before.
func (r *receipts) once(c Command, index uint64, write func() bool) Result {
	if ok, seen := r.byID[c.ID]; seen {
		return Result{OK: ok}
	}
	if c.After < r.forgotten {
		return Result{TooOld: true}
	}
	ok := write()
	r.add(receipt{ID: c.ID, Index: index, OK: ok})
	return Result{OK: ok}
}

func (r *receipts) add(rc receipt) {
	if r.byID == nil {
		r.byID = map[string]bool{}
	}
	r.byID[rc.ID] = rc.OK
	r.queue = append(r.queue, rc)
	if len(r.queue) > maxReceipts {
		delete(r.byID, r.queue[0].ID)
		r.forgotten = r.queue[0].Index
		r.queue = r.queue[1:]
	}
}
