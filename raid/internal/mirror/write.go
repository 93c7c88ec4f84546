package mirror

import (
	"cmp"
	"errors"
	"slices"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/membership"
)

// StartWrite starts a write, zero or trim on every online copy. A Fast zero ends with
// blockdev.ErrSlowZero only if no copy has changed.
func (m *Mirror) StartWrite(r *Request) {
	r.mirror = m
	r.lock = rangelock.Lock{Start: blockdev.RoundDown(r.Offset), End: blockdev.RoundUp(r.Offset + r.Length), Holder: r}
	if m.requests.Add(1); m.ranges.request(&r.lock) {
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
	held, marked, view := m.Members.beginWrite(r.Offset, r.Length)
	r.bitmaps, r.replaced = held, nil
	r.Provisional = r.Provisional && !r.FUA && !view.AnyLost(r.Offset, r.Length) // those rely on a plain flush
	partial := !r.aligned() && (m.Table != nil || view.AnyLost(r.Offset, r.Length))
	if m.Table != nil && !partial {
		r.sums = m.Table.Hash.Append(r.sums[:0], r.Buffers)
	}
	if !marked || partial || m.Table != nil && !m.Table.ReadyFor(r.lock.Start, r.lock.End-r.lock.Start) {
		go r.prepareThenSend(marked, partial)
		return
	}
	r.address(view.Online...)
	r.send(false)
}

// prepareThenSend does what must come before the data and has to wait for the disks.
func (r *Request) prepareThenSend(marked, partial bool) {
	m := r.mirror
	var err error
	if m.Table != nil {
		err = m.Table.Upkeep.MakeRoom()
	}
	if err == nil && partial {
		err = r.checksumUnalignedWrite()
	}
	if err == nil && m.Table != nil && m.Table.MayBeLost(r.lock.Start, r.lock.End-r.lock.Start) {
		err = r.findLostSums()
	}
	if err == nil && !marked {
		err = m.Members.StoreBitmaps()
	}
	if err != nil {
		r.endWrite(err)
		return
	}
	r.sendAndKick()
}

func (r *Request) sendAndKick() {
	m := r.mirror
	r.address(m.view().Online...)
	r.send(false)
	m.Kick()
}

func (r *Request) finishWrite() {
	applied, refused, coversLost, err := r.judgeWrite()
	switch {
	case err == nil && refused && applied:
		r.Fast = false // it is too late to refuse, since the copies must be equal
		r.sendAndKick()
	case err == nil && refused:
		r.endWrite(blockdev.ErrSlowZero)
	case err == nil && coversLost:
		go func() { r.endWrite(r.reviveLost()) }()
	case err == nil && r.FUA && r.mirror.logs():
		r.recordSums(false)
		go func() {
			r.mirror.logSums()
			r.endWrite(r.mirror.Flush())
		}()
	default:
		r.recordSums(err != nil)
		r.endWrite(err)
	}
}

// judgeWrite sums up the copies' answers.
func (r *Request) judgeWrite() (applied, refused, coversLost bool, err error) {
	m := r.mirror
	for i := range r.transfers {
		switch t := &r.transfers[i]; {
		case t.err == nil:
			applied = true
		case r.Fast && errors.Is(t.err, blockdev.ErrSlowZero):
			refused = true
			if !r.NoHole {
				t.link.SlowZero.Store(true)
			}
		default:
			err = cmp.Or(err, m.verdict(t.link, t.err))
		}
	}
	if err != nil {
		m.Members.apply(func(c *membership.Column) { c.Bitmaps.WriteFailed(r.Offset, r.Length) })
	} else if !refused {
		m.damage.replace(r.lock.Start, r.lock.End-r.lock.Start, nil)
	}
	return applied, refused, r.replaced != nil || m.view().AnyLost(r.Offset, r.Length), err
}

func (r *Request) endWrite(err error) {
	r.mirror.Members.endWrite(&r.bitmaps, r.Offset, r.Length)
	r.mirror.ranges.unlock(&r.lock)
	r.Completion.Done(err)
}

// CanZeroFast reports whether every online copy is expected to take a Fast zero.
func (m *Mirror) CanZeroFast() bool {
	return !slices.ContainsFunc(m.view().Online, func(c *membership.Copy) bool { return c.Link.SlowZero.Load() || !c.Link.Info.FastZero })
}
