package mirror

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
)

// Pass is background work's view of a mirror, tied to the copies that were online when
// it began. It is for one goroutine, except for Check.
type Pass struct {
	mirror *Mirror
	copies []*membership.Copy
	// holes caches each copy's last answer. All get every write, so where all were seen
	// as holes since the last Forget, they are equal.
	holes   []ExtentCursor
	traffic Traffic
}

// ErrJoined ends a pass when another copy has come online.
var ErrJoined = errors.New("another member has joined")

// ErrWentOut ends a pass when one of its copies is dropped.
var ErrWentOut = errors.New("is out")

// ErrSwapCancelled ends a pass whose target was a successor that is no longer wanted.
var ErrSwapCancelled = errors.New("the replacement was cancelled")

// Need says what a mirror's copies lack.
type Need struct {
	// Rebuild is set if a copy is Rebuilding. Otherwise active copies may differ.
	Rebuild bool
	// Slot and Name are those of the copy that will be written to.
	Slot  int
	Name  string
	Bytes int64
}

// BeginPass starts a pass over the copies that are online now.
func (m *Mirror) BeginPass() *Pass {
	online := m.view().Online
	return &Pass{mirror: m, copies: online, holes: make([]ExtentCursor, len(online)), traffic: Traffic{m.requests.Load()}}
}

// Need reports false if there is nothing to rebuild or resync.
func (p *Pass) Need() (Need, bool) {
	to := p.copies[len(p.copies)-1]
	need := Need{Rebuild: to.State == membership.Rebuilding || p.mirror.retryLost.Load(), Slot: to.Slot, Name: to.Name, Bytes: p.mirror.view().UnsyncedBytes()}
	return need, need.Rebuild || need.Bytes > 0
}

// Revisits are the ranges to repair whatever the bitmaps say: where a copy hung, and the lost
// blocks, once for each time that a donor was offered.
func (p *Pass) Revisits() (ranges blockset.Set) {
	m := p.mirror
	if m.retryLost.Swap(false) {
		if ranges = m.Snapshot().Lost; m.Table != nil {
			ranges = ranges.Union(m.Table.AroundLost())
		}
	}
	for _, c := range p.copies {
		for _, offset := range c.Link.Suspects() {
			if offset -= m.DataOffset; offset >= 0 && offset < m.Metadata.Geometry().ColumnBytes() {
				ranges = ranges.With(offset, blockdev.BlockBytes)
			}
		}
	}
	return ranges
}

// Check says why the pass cannot go on.
func (p *Pass) Check() error {
	view := p.mirror.view()
	for _, c := range p.copies {
		switch now := view.Find(c.Link); {
		case view.Cancelled(c):
			return ErrSwapCancelled
		case now == nil:
			return fmt.Errorf("slot %d (%s) %w", c.Slot, c.Name, ErrWentOut)
		case !now.State.Online():
			return fmt.Errorf("slot %d (%s) %w: %s", c.Slot, c.Name, ErrWentOut, now.Problem)
		}
	}
	if len(view.Online) != len(p.copies) {
		return ErrJoined
	}
	return nil
}

// apply runs an event only if the copies are still those of the pass.
func (p *Pass) apply(event func(*membership.Column)) (err error) {
	p.mirror.Members.apply(func(c *membership.Column) {
		if err = p.Check(); err == nil {
			event(c)
		}
	})
	return err
}

// ClientRequests counts the clients' requests since the last call.
func (p *Pass) ClientRequests() uint64 { return p.traffic.Requests(p.mirror) }

// NextRegion returns the first unsynced region at or after from.
func (p *Pass) NextRegion(from int64) (offset, length int64, found bool) {
	_ = p.apply(func(c *membership.Column) { offset, length, found = c.BeginRegion(from) }) // Check says why not
	return offset, length, found
}

// EndRegion records that the region from NextRegion was made equal.
func (p *Pass) EndRegion(offset int64) error {
	return p.apply(func(c *membership.Column) { c.EndRegion(offset) })
}

// FlushResidue flushes the remains of failed writes, and reports whether it could. If
// they were copied and then lost, a clean region would be unequal.
func (p *Pass) FlushResidue() bool {
	flushed := true
	for _, c := range p.copies {
		if c.Link.HasResidue() && c.Link.Flush() != nil {
			flushed = false
		}
	}
	return flushed
}

// MergeStaleTables makes the copies' tables equal in a region where a crash may have left them
// different. Otherwise a hole could be believed on the word of one, against the other's newer sums.
func (p *Pass) MergeStaleTables(offset, length int64) error {
	m := p.mirror
	if view := m.view(); len(view.Active) == 1 || view.InSync(membership.StaleBitmap, offset, length) {
		return nil
	}
	return m.Table.Upkeep.Reconcile(offset, length, m.Open)
}

// CopyTable gives the copies that are being rebuilt the whole table and its log. Any page may have been
// written while they were out, whatever the bitmaps say. From then on they get every change.
func (p *Pass) CopyTable() error {
	m := p.mirror
	if m.Table == nil || !slices.ContainsFunc(p.copies, func(c *membership.Copy) bool { return c.State == membership.Rebuilding }) {
		return nil
	}
	if err := m.Table.Upkeep.Reconcile(0, m.Metadata.Geometry().ColumnBytes(), func() bool { return m.Open() && p.Check() == nil }); err != nil {
		return err
	}
	return m.Table.Upkeep.Secure(m.Open)
}

// Flush makes what was copied durable, bitmaps included. It also shows that the source has lost
// none of it.
func (p *Pass) Flush() error {
	if err := p.mirror.Flush(); err != nil {
		return err
	}
	return p.mirror.Members.StoreBitmaps()
}

// SweepForSwap clears the bits of what was copied to a successor. After the handover they
// would stay for good, and keep the former member from serving as a donor there.
func (p *Pass) SweepForSwap() error {
	m := p.mirror
	if !slices.Contains(m.view().Served, membership.ExtraBitmap) {
		return nil
	}
	return m.Sweeper.Sweep(true, m.Open)
}

// Finish moves the rebuilt copies to Confirming. It reports false if there is more to do.
func (p *Pass) Finish() (done bool, err error) {
	err = p.apply(func(c *membership.Column) { done = !p.mirror.retryLost.Load() && c.Confirm() })
	return done, err
}

// Step is a piece of a pass.
type Step struct {
	Offset, Length int64
	// Hole is set if every copy has a hole there, so that there is nothing to read.
	Hole bool
	// Allocated is set if the source has zeros there that take up space.
	Allocated bool
	// Dense is set if every copy has data throughout, so there are no holes to keep.
	Dense bool
	// Hasty leaves for later what takes time: a window that cannot be read at once, and the reading back.
	Hasty bool
}

// Forget drops what is known of holes.
func (p *Pass) Forget() { clear(p.holes) }

// holeStepBytes bounds a run of holes whose checksums must be read to believe it.
const holeStepBytes = 256 << 20

// Plan chooses the next step of a range: a run of holes in all copies, or a window.
func (p *Pass) Plan(offset, end int64) Step {
	m := p.mirror
	var source blockdev.Extent
	shortest, alike, dense := end-offset, true, true
	for i, c := range p.copies {
		cursor := &p.holes[i]
		extent := cursor.At(offset)
		if extent.Length == 0 {
			*cursor = ExtentCursor{offset, c.Link.Extents(m.DataOffset+offset, end-offset, m.HangTimeout)}
			extent = cursor.At(offset)
		}
		if i == 0 {
			source = extent
		}
		shortest, dense = min(shortest, extent.Length), dense && !extent.Hole
		alike = alike && extent.Hole == source.Hole && extent.Zero == source.Zero
	}
	if length := blockdev.RoundDown(shortest); alike && (source.Hole || source.Zero) && length > 0 {
		if length = p.believableHole(offset, length); length > 0 {
			return Step{Offset: offset, Length: length, Hole: true}
		}
	}
	step := Step{Offset: offset, Length: m.windowEnd(offset, end) - offset}
	if length := blockdev.RoundDown(source.Length); source.Zero && length > 0 {
		step.Length, step.Allocated = min(step.Length, length), true
	} else if length := blockdev.RoundUp(p.holes[0].untilAllocatedZeros(offset)); length > 0 {
		step.Length = min(step.Length, length)
	}
	step.Dense = dense && shortest >= step.Length || p.fullOfData(offset, step.Length)
	return step
}

// fullOfData reports whether the source has no zeros that it knows of in a range, and the
// target is empty there, so that reading the target could save nothing.
func (p *Pass) fullOfData(offset, length int64) bool {
	source := p.holes[0].At(offset)
	return p.copies[0].Link.Info.FastZero && !source.Hole && !source.Zero && source.Length >= length
}

// believableHole cuts a run of holes short where checksums or marks say that there should
// be data.
func (p *Pass) believableHole(offset, length int64) int64 {
	m := p.mirror
	if m.Table != nil {
		length = min(length, max(m.Table.BlankBytes(offset, length), holeStepBytes))
	}
	for window := m.windowEnd(offset, offset+length) - offset; ; length = max(window, blockdev.RoundDown(length/8)) {
		if view := m.view(); !view.AnyLost(offset, length) && m.mayBeZeros(offset, length, !view.InSync(membership.StaleBitmap, offset, length)) {
			return length
		}
		if length <= window {
			return 0
		}
	}
}

// untilAllocatedZeros is the distance to the next such extent, or 0 if none is known.
func (c *ExtentCursor) untilAllocatedZeros(offset int64) int64 {
	at := c.Offset
	for _, extent := range c.Extents {
		if extent.Zero && at > offset {
			return at - offset
		}
		at += extent.Length
	}
	return 0
}
