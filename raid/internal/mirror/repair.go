package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
)

// repairAttempts bounds the retries when copies are dropped during a repair.
const repairAttempts = 4

var (
	// ErrPostponed ends a hasty step whose window cannot be read at once.
	ErrPostponed = errors.New("postponed")
	// ErrIncomplete is wrapped by the failure of a step that says nothing about the next.
	ErrIncomplete = errors.New("a copy stays incomplete")

	errMembersChanged = fmt.Errorf("members failed during the read: %w", syscall.EIO)
	errNeverCopied    = errors.New("it was lost in a rebuild")
	errMismatch       = errors.New("the data does not match its checksum")
)

// Repairer reads windows of a mirror and makes its copies agree there. Read repair, stable
// reads after a crash, resync, rebuild and scrub are all this one job. It is for one
// goroutine at a time.
type Repairer struct {
	// Receipts are those of the latest step.
	Receipts []Receipt

	mirror  *Mirror
	scratch *scratch
	// background I/O lets demand pass. It also brings rebuilding copies up to date, and
	// fills in checksums.
	background bool
	// thorough reads every current copy, though the first may do.
	thorough bool
	// level also settles differences that neither a crash nor a checksum explains.
	level bool
	// pinning is for the blocks that a write is about to change in part.
	pinning bool
	// speculative gives up rather than go through a bad range block by block.
	speculative bool
	// suspect has just failed to read the range, and is not asked for all of it again.
	suspect        *membership.Link
	suspectErr     error
	suspectCounted bool

	step        Step
	lock        *rangelock.Lock
	window      *window
	metUnsynced bool
}

// Findings are what one repair came across.
type Findings struct {
	// MismatchBytes differed between copies that should have been equal, and RepairedBytes
	// of those were made equal.
	MismatchBytes, RepairedBytes int64
	// UnreadableBytes had no good copy.
	UnreadableBytes int64
}

// NewRepairer returns a Repairer for background work. With level, the lowest slot wins
// where copies differ and nothing says which is right.
func (m *Mirror) NewRepairer(level bool) *Repairer {
	return &Repairer{mirror: m, scratch: new(scratch), background: true, thorough: true, level: level}
}

// Begin locks a step's range and starts reading it. Finish must follow.
func (r *Repairer) Begin(step Step) {
	r.step, r.lock = step, r.mirror.ranges.lock(step.Offset, step.Length)
	r.beginAttempt()
}

func (r *Repairer) beginAttempt() {
	w := &window{mirror: r.mirror, scratch: r.scratch, background: r.background, offset: r.step.Offset, length: r.step.Length}
	r.window, w.Level = w, r.level
	w.open()
	r.metUnsynced = r.metUnsynced || w.unsynced
	all := r.thorough || r.suspect != nil || w.Contested || w.Stale
	for i := range w.replicas {
		c := &w.replicas[i]
		if c.Link == r.suspect {
			c.err, c.counted, r.suspectCounted = r.suspectErr, r.suspectCounted, true
		}
		all = all || c.Lost.Overlaps(w.offset, w.length)
	}
	// Reading a rebuild's target would halve a hard disk's speed, and pays only to keep holes.
	w.ask(func(i int, c *replica) bool { return i == 0 || all && c.current() || r.background && !r.step.Dense })
}

// Finish ends the step from Begin. It calls afterRead once the first reads have ended. Blocks
// that have no good copy are no error, provided that they could be recorded as lost.
func (r *Repairer) Finish(afterRead func()) (found Findings, err error) {
	if r.lock != nil {
		defer r.mirror.ranges.unlock(r.lock)
	}
	for attempt := 1; ; attempt++ {
		found, err = r.finishAttempt(afterRead)
		r.window.close()
		if !errors.Is(err, errMembersChanged) || attempt == repairAttempts {
			return found, err
		}
		afterRead = func() {}
		r.beginAttempt()
	}
}

// read returns the content of a range of whole blocks, valid until the next call. With held,
// the caller has the range's lock already.
func (r *Repairer) read(offset, length int64, held bool) ([]byte, error) {
	if r.step, r.lock = (Step{Offset: offset, Length: length}), nil; !held {
		r.lock = r.mirror.ranges.lock(offset, length)
	}
	r.beginAttempt()
	if _, err := r.Finish(func() {}); err != nil {
		return nil, err
	}
	if w := r.window; w.hasGaps() {
		return nil, w.explainGap()
	}
	return r.window.content(), nil
}

func (r *Repairer) finishAttempt(afterRead func()) (Findings, error) {
	w, m := r.window, r.mirror
	var tableErr error
	if m.Table != nil {
		w.want = make([]checksum.Sum, len(w.blocks))
		tableErr = m.Table.Load(w.offset, w.want)
	}
	if slices.ContainsFunc(w.want, checksum.Sum.Lost) { // should the block be back, every copy needs it
		w.ask(func(_ int, c *replica) bool { return c.current() })
	}
	w.gather()
	afterRead()
	if tableErr != nil {
		w.want = nil // what can still be read is better than nothing, unless it may be known to be wrong
	}
	postponed := r.search()
	if err := w.checkReplicas(); err != nil {
		return Findings{}, err
	}
	switch r.Receipts = nil; {
	case postponed:
		return Findings{}, ErrPostponed
	case tableErr != nil && (r.background || m.Table.MayBeLost(w.offset, w.length)):
		return Findings{}, tableErr
	}
	h := healing{window: w, step: r.step, pinning: r.pinning}
	err := h.run()
	if r.Receipts = h.receipts; err == nil && (!r.speculative || !w.hasGaps()) {
		err = h.settleGaps()
	}
	return h.found, err
}

// search looks for a good copy of each block, further and further afield.
func (r *Repairer) search() (postponed bool) {
	w := r.window
	if w.decideAll(); w.hasGaps() {
		w.ask(func(int, *replica) bool { return true })
		w.gather()
		w.decideAll()
	}
	if r.speculative || !w.hasGaps() {
		w.narrow(false)
		return false
	}
	if r.step.Hasty && slices.ContainsFunc(w.replicas, func(c replica) bool { return c.current() && c.err != nil }) {
		return true
	}
	// Background work takes a second turn, so that a passing fault makes no block lost.
	if w.narrow(true); r.background {
		w.narrow(true)
	}
	if w.hasGaps() {
		donors{w}.ask()
	}
	return false
}

// checkReplicas drops copies that are cut off, and calls for another attempt if any has been
// dropped. It may have lost writes, or been the reason for overwriting another.
func (w *window) checkReplicas() error {
	for i := range w.replicas {
		if r := &w.replicas[i]; drive.IsOutage(r.err) {
			w.mirror.Members.fault(r.Link, r.err)
		}
	}
	if slices.ContainsFunc(w.replicas, func(r replica) bool { return r.Link.Retired() }) {
		return errMembersChanged
	}
	// A member that has come back meanwhile was neither a replica nor a donor.
	if w.hasGaps() && len(w.mirror.view().Online) > len(w.replicas) {
		return errMembersChanged
	}
	return nil
}

// explainGap is the error for the first block that has no good copy.
func (w *window) explainGap() error {
	block := w.firstGap()
	at := w.mirror.Metadata.Geometry().Striping().VolumeOffset(w.mirror.Column, w.offsetOf(block))
	var cause error
	for i := range w.replicas {
		r := &w.replicas[i]
		if r.block(block) == nil {
			cause = cmp.Or(cause, r.err)
		} else if w.blocks[block].Corrupt.Has(i) {
			cause = cmp.Or(cause, errMismatch)
		}
	}
	if cause == nil {
		cause = errNeverCopied
	}
	return fmt.Errorf("%w: the block at volume offset %d has %w: %w", syscall.EIO, at, blockdev.ErrNoGoodCopy, cause)
}
