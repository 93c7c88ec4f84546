package mirror

import (
	"cmp"
	"errors"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/checksum"
)

// StartWrite starts a write, zero or trim on every online copy. A Fast zero ends with
// blockdev.ErrSlowZero only if no copy has changed.
func (m *Mirror) StartWrite(r *Request) {
	r.mirror = m
	r.lock = rangelock.Lock{Start: blockdev.RoundDown(r.Offset), End: blockdev.RoundUp(r.Offset + r.Length), Holder: r}
	m.mu.Lock()
	m.requests++
	granted := m.locks.Acquire(&r.lock)
	m.mu.Unlock()
	if granted {
		r.beginWrite()
	}
}

// Granted starts a write that had to wait for its range.
func (r *Request) Granted() {
	m := r.mirror
	r.beginWrite()
	m.Kick()
}

func (r *Request) beginWrite() {
	m := r.mirror
	m.mu.Lock()
	r.bitmaps = m.bitmaps
	marked, targets := r.bitmaps.beginWrite(r.Offset, r.Length), m.online
	for _, f := range m.forgotten {
		f.missed.Spoil(r.Offset, r.Length)
	}
	partial := !r.aligned() && (m.table != nil || m.anyLost(r.Offset, r.Length))
	m.mu.Unlock()
	if m.table != nil && !partial {
		r.sums = checksum.Append(r.sums[:0], r.Buffers)
	}
	if !marked || partial || m.table != nil && m.table.Full() {
		go r.prepareThenSend(marked, partial)
		return
	}
	r.address(targets...)
	r.send(false)
}

// prepareThenSend does what must come before the data and has to wait for the disks.
func (r *Request) prepareThenSend(marked, partial bool) {
	m := r.mirror
	var err error
	if m.table != nil {
		err = m.table.MakeRoom()
	}
	if err == nil && partial {
		err = r.checksumUnalignedWrite()
	}
	if err == nil && !marked {
		err = m.StoreBitmaps()
	}
	if err != nil {
		r.endWrite(err)
		return
	}
	r.sendAndKick()
}

func (r *Request) sendAndKick() {
	m := r.mirror
	r.address(m.onlineTargets()...)
	r.send(false)
	m.Kick()
}

func (r *Request) finishWrite() {
	applied, refused, coversLost, err := r.judgeWrite()
	switch {
	case err == nil && refused && applied:
		r.Fast = false // it is too late to refuse, since the copies must be equal
		r.sendAndKick()
		return
	case err == nil && refused:
		r.endWrite(blockdev.ErrSlowZero)
		return
	case r.mirror.table != nil:
		r.recordSums(err != nil)
	}
	if err == nil && coversLost {
		go func() { r.endWrite(r.reviveLost()) }()
		return
	}
	r.endWrite(err)
}

// judgeWrite sums up the copies' answers.
func (r *Request) judgeWrite() (applied, refused, coversLost bool, err error) {
	m := r.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range r.transfers {
		switch t := &r.transfers[i]; {
		case t.err == nil:
			applied = true
		case r.Fast && errors.Is(t.err, blockdev.ErrSlowZero):
			refused = true
			t.copy.slowZero = t.copy.slowZero || !r.NoHole && t.online()
		default:
			err = cmp.Or(err, t.verdict(t.err))
		}
	}
	for _, b := range m.bitmaps[:staleBitmap] {
		if err != nil && b != nil {
			b.Spoil(r.Offset, r.Length) // a rebuilding copy may have taken it
		}
	}
	if err == nil && !refused && m.damaged.Overlaps(r.Offset, r.Length) {
		m.damaged = m.damaged.Without(r.lock.Start, r.lock.End-r.lock.Start)
	}
	return applied, refused, m.anyLost(r.Offset, r.Length), err
}

func (r *Request) endWrite(err error) {
	m := r.mirror
	m.mu.Lock()
	r.bitmaps.endWrite(r.Offset, r.Length)
	m.mu.Unlock()
	m.unlock(&r.lock)
	r.Completion.Done(err)
}

// CanZeroFast reports whether every online copy is expected to take a Fast zero.
func (m *Mirror) CanZeroFast() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.online {
		if t.copy.slowZero || !t.drive.Info.FastZero {
			return false
		}
	}
	return true
}
