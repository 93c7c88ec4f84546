package mirror

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/metadata"
)

// Pass is background work's view of a mirror, tied to the copies that were online when
// it began. It is for one goroutine, except for Check.
type Pass struct {
	mirror  *Mirror
	targets []target
	// holes caches each copy's last answer. All get every write, so where all were seen
	// as holes since the last Forget, they are equal.
	holes        []ExtentCursor
	seenRequests uint64
}

// ErrJoined ends a pass when another copy has come online.
var ErrJoined = errors.New("another member has joined")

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
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Pass{mirror: m, targets: m.online, holes: make([]ExtentCursor, len(m.online)), seenRequests: m.requests}
}

// Need reports false if there is nothing to rebuild or resync.
func (p *Pass) Need() (Need, bool) {
	m := p.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	to := p.targets[len(p.targets)-1].copy
	need := Need{Rebuild: to.state == Rebuilding || m.retryLost, Slot: to.slot, Name: to.name}
	for _, b := range p.bitmaps() {
		need.Bytes = max(need.Bytes, b.UnsyncedBytes())
	}
	return need, need.Rebuild || need.Bytes > 0
}

// bitmaps lists those whose regions the pass can sync. The caller holds Mirror.mu.
func (p *Pass) bitmaps() (maps []*bitmap.Map) {
	for which, b := range p.mirror.bitmaps {
		if p.mirror.served(which) {
			maps = append(maps, b)
		}
	}
	return maps
}

// TakeLost returns the lost blocks, once for each time that a donor was offered.
func (p *Pass) TakeLost() blockset.Set {
	m := p.mirror
	m.mu.Lock()
	due := m.retryLost
	m.retryLost = false
	m.mu.Unlock()
	if !due {
		return nil
	}
	return m.Snapshot().Lost
}

// Check says why the pass cannot go on.
func (p *Pass) Check() error {
	p.mirror.mu.Lock()
	defer p.mirror.mu.Unlock()
	return p.check()
}

func (p *Pass) check() error {
	for _, t := range p.targets {
		if !t.online() && t.copy.role == metadata.Successor && t.copy != p.mirror.extra {
			return ErrSwapCancelled
		}
		if !t.online() {
			return fmt.Errorf("slot %d (%s) is out: %s", t.copy.slot, t.drive.Info.Name, t.copy.problem)
		}
	}
	if len(p.mirror.online) != len(p.targets) {
		return ErrJoined
	}
	return nil
}

// ClientRequests counts the clients' requests since the last call.
func (p *Pass) ClientRequests() (count uint64) {
	p.mirror.mu.Lock()
	defer p.mirror.mu.Unlock()
	count, p.seenRequests = p.mirror.requests-p.seenRequests, p.mirror.requests
	return count
}

// NextRegion returns the first unsynced region at or after from.
func (p *Pass) NextRegion(from int64) (offset, length int64, found bool) {
	p.mirror.mu.Lock()
	defer p.mirror.mu.Unlock()
	if p.check() != nil {
		return 0, 0, false
	}
	for _, b := range p.bitmaps() {
		if start, size, ok := b.NextUnsynced(from); ok && (!found || start < offset) {
			offset, length, found = start, size, true
		}
	}
	for _, b := range p.bitmaps() {
		if found {
			b.BeginSync(offset)
		}
	}
	return offset, length, found
}

// EndRegion records that the region from NextRegion was made equal.
func (p *Pass) EndRegion(offset, length int64) {
	p.mirror.mu.Lock()
	defer p.mirror.mu.Unlock()
	if p.check() != nil {
		return
	}
	for _, b := range p.bitmaps() {
		b.EndSync(offset)
	}
	if p.mirror.table != nil && len(p.targets) > 1 {
		p.mirror.Sweeper.noteRebuilt(offset, length)
	}
}

// FlushResidue flushes the remains of failed writes, and reports whether it could. If
// they were copied and then lost, a clean region would be unequal.
func (p *Pass) FlushResidue() bool {
	flushed := true
	for _, t := range p.targets {
		if t.drive.HasResidue() && t.drive.Flush() != nil {
			flushed = false
		}
	}
	return flushed
}

// MergeStaleTables makes the copies' tables equal in a region where a crash may have left them
// different. Otherwise a hole could be believed on the word of one, against the other's newer sums.
func (p *Pass) MergeStaleTables(offset, length int64) error {
	m := p.mirror
	m.mu.Lock()
	due := m.activeCount > 1 && !m.bitmaps.inSync(staleBitmap, offset, length)
	m.mu.Unlock()
	if !due {
		return nil
	}
	return m.table.Reconcile(offset, length, m.Open)
}

// Flush makes what was copied durable, checksums and bitmaps included. It also shows that the
// source has lost none of it.
func (p *Pass) Flush() error {
	m := p.mirror
	if m.table != nil {
		done := m.Sweeper.takeTurn()
		err := m.Sweeper.reconcile(m.Open)
		if done(); err != nil {
			return err
		}
	}
	if err := m.Flush(); err != nil {
		return err
	}
	return m.StoreBitmaps()
}

// SweepForSwap clears the bits of what was copied to a successor. After the handover they
// would stay for good, and keep the former member from serving as a donor there.
func (p *Pass) SweepForSwap() error {
	m := p.mirror
	m.mu.Lock()
	swapping := m.served(extraBitmap)
	m.mu.Unlock()
	if !swapping {
		return nil
	}
	return m.Sweeper.Sweep(true, m.Open)
}

// Finish moves the rebuilt copies to Confirming. It reports false if there is more to do.
func (p *Pass) Finish() (bool, error) {
	m := p.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := p.check(); err != nil || m.retryLost || slices.ContainsFunc(p.bitmaps(), func(b *bitmap.Map) bool { return b.UnsyncedBytes() > 0 }) {
		return false, err
	}
	for _, t := range p.targets {
		if c := t.copy; c.state == Rebuilding {
			var ok bool
			if c.joined, ok = c.seat.Activate(); !ok {
				return false, nil
			}
			c.state.move(Confirming)
		}
	}
	return true, nil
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
	for i, t := range p.targets {
		cursor := &p.holes[i]
		extent := cursor.extentAt(offset)
		if extent.Length == 0 {
			*cursor = ExtentCursor{offset, t.drive.Extents(m.DataOffset+offset, end-offset, m.HangTimeout)}
			extent = cursor.extentAt(offset)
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
	source := p.holes[0].extentAt(offset)
	return p.targets[0].drive.Info.FastZero && !source.Hole && !source.Zero && source.Length >= length
}

// believableHole cuts a run of holes short where checksums or marks say that there should
// be data.
func (p *Pass) believableHole(offset, length int64) int64 {
	m := p.mirror
	if m.table != nil {
		length = min(length, max(m.table.BlankBytes(offset, length), holeStepBytes))
	}
	for window := m.windowEnd(offset, offset+length) - offset; ; length = max(window, blockdev.RoundDown(length/8)) {
		m.mu.Lock()
		marked, stale := m.anyLost(offset, length), !m.bitmaps.inSync(staleBitmap, offset, length)
		m.mu.Unlock()
		if !marked && m.mayBeZeros(offset, length, stale) {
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
