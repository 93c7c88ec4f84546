package drive

import (
	"errors"
	"fmt"
	"syscall"

	"ssrd/internal/disk/blockdev"
)

// tally counts the changes that need a flush. A failed one may sit in the disk's cache, so it
// needs one too. Those are counted apart, since no client was promised them.
type tally struct{ changes, failures uint64 }

// ledger follows which of a disk's changes are durable. It does no I/O.
type ledger struct {
	ended, flushed tally
	// lastFinal is the latest of the changes that was not provisional.
	lastFinal uint64
	// absences counts the times that the disk was found to have been away with changes unflushed.
	absences uint64
	// lost is why completed changes may be gone. It stays for good.
	lost error
}

func (l *ledger) unflushed() bool { return l.ended.changes > l.flushed.changes }

func awaitsFlush(r *blockdev.Request) bool {
	return r.Op != blockdev.OpRead && r.Op != blockdev.OpFlush && !r.FUA
}

func (l *ledger) noteSuccess(r *blockdev.Request) {
	if awaitsFlush(r) {
		if l.ended.changes++; !r.Provisional {
			l.lastFinal = l.ended.changes
		}
	}
}

func (l *ledger) noteFailure(r *blockdev.Request, err error, buffered bool) {
	if r.Op != blockdev.OpRead && r.Op != blockdev.OpFlush {
		l.ended.failures++
	}
	// FUA may be a write and an fsync, whose failure takes earlier writes with it.
	// A direct write that finds no room never got that far.
	noRoom := errors.Is(err, syscall.ENOSPC) && !buffered
	switch {
	case !l.unflushed() || r.Op != blockdev.OpFlush && (!r.FUA || noRoom):
	case errors.Is(err, blockdev.ErrDisconnected), errors.Is(err, blockdev.ErrWritesLost):
		l.noteAbsence(err)
	default:
		l.noteLoss(err)
	}
}

// noteAbsence counts a loss only if some unflushed change cannot be repeated.
func (l *ledger) noteAbsence(cause error) {
	if l.absences++; l.lastFinal > l.flushed.changes {
		l.noteLoss(cause)
	}
}

func (l *ledger) noteLoss(cause error) {
	if l.lost == nil {
		l.lost = fmt.Errorf("writes may have been lost: %w", cause)
	}
}

// Lost returns the error, if any, with which completed writes may have been lost.
func (d *Drive) Lost() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ledger.lost
}

// Absences counts the times that the disk may have dropped provisional writes by being away.
func (d *Drive) Absences() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ledger.absences
}

// HasResidue reports whether part of a failed change may be readable, yet not durable.
func (d *Drive) HasResidue() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ledger.ended.failures != d.ledger.flushed.failures
}

// Distrust makes the next flush reach the device even if nothing was changed
// through this Drive, for what an earlier process left in the disk's cache.
func (d *Drive) Distrust() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.ledger.ended.changes++
	d.ledger.ended.failures++
	d.ledger.lastFinal = d.ledger.ended.changes
}
