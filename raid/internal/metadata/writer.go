// Package metadata keeps the superblocks in step with the state of the members.
//
// A round writes the next generation to every online member, over its older superblock
// copy. Each change takes two rounds, so that both copies hold it and damage to one loses
// nothing. A member is marked Behind only after them, when every copy on every online
// member says that it is out. So a crash between rounds, even with a damaged copy, cannot
// leave two members that each have the other down as Behind.
//
// The Writer's lock is taken after a mirror's, and is never held across I/O or a callback.
package metadata

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/batch"
	"ssrd/raid/internal/superblock"
)

// roundsPerChange is the number of superblock copies on a member.
const roundsPerChange = 2

// Config is the state that a Writer starts from.
type Config struct {
	// Start has what all superblocks share, and the highest generation that any has stored.
	Start superblock.Superblock
	// Persistent is false for a volume that writes no metadata.
	Persistent bool
	// OnRound hears of each generation once every online member has stored it.
	OnRound func(generation uint64)
}

// Writer is safe for concurrent use.
type Writer struct {
	persistent bool
	onRound    func(generation uint64)
	commits    batch.Runner
	// These two change under mu.
	pending atomic.Bool // the superblocks lag behind the seats
	written atomic.Bool // members that are out may have missed something
	// recent is set by a write, and cleared by Advance.
	recent atomic.Bool

	mu sync.Mutex
	// shared is what all superblocks have in common. Its generation is that of the last
	// complete round: one that fails is repeated under the same number.
	shared  superblock.Superblock
	seats   []*Seat
	version uint64 // counts changes
	rounds  int    // completed since the last change
	// spareRounds are still to be written for Advance. No request waits for them.
	spareRounds int
}

// New returns a Writer with no seats.
func New(c Config) *Writer {
	return &Writer{persistent: c.Persistent, onRound: c.OnRound, shared: c.Start}
}

// Persistent reports whether the volume writes metadata.
func (w *Writer) Persistent() bool { return w.persistent }

// Identity never changes.
func (w *Writer) Identity() superblock.Identity { return w.shared.Identity }

// Geometry is what the next round will record.
func (w *Writer) Geometry() superblock.Geometry {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.shared.Geometry
}

// Generation is that of the last complete round.
func (w *Writer) Generation() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.shared.Generation
}

// Pending reports whether there is something to Commit. While there is, no write or
// flush may be answered.
func (w *Writer) Pending() bool { return w.pending.Load() }

// Update changes what all superblocks share.
func (w *Writer) Update(change func(*superblock.Superblock)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.shared)
	w.changed()
}

// Account is what the superblocks say, or are about to, as of the last complete round.
func (w *Writer) Account() *superblock.Superblock {
	w.mu.Lock()
	defer w.mu.Unlock()
	return new(w.account())
}

func (w *Writer) account() superblock.Superblock {
	content := w.shared
	content.Slots = make([]superblock.Slot, content.Members)
	for _, s := range w.seats {
		switch {
		case s.isStaged():
		case s.role == InSlot:
			content.Slots[s.slot] = s.record
		default:
			content.Extras = append(content.Extras, superblock.Extra{Record: s.record, Slot: s.slot, Successor: s.role == Successor, Donor: s.role == Donor})
		}
	}
	return content
}

// changed makes the next Commit start its rounds afresh. The caller holds mu.
func (w *Writer) changed() {
	if w.persistent {
		w.version++
		w.rounds = 0
		w.pending.Store(true)
	}
}

// NoteWrite precedes every change to the data. Until the first, members that are out are
// not Behind, so that looking at each half of an array does not make a split brain.
func (w *Writer) NoteWrite() {
	if !w.recent.Load() {
		w.recent.Store(true)
	}
	if w.written.Load() {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// The marks need no rounds before them, unless some other change does. Whoever sees
	// written must see pending too.
	if w.persistent && !w.written.Load() {
		w.version++
		w.pending.Store(true)
	}
	w.written.Store(true)
}

// Commit returns once the state of every seat is durable on every online member, and no round is due.
func (w *Writer) Commit() error {
	if !w.Pending() && !w.hasSpareRounds() {
		return nil
	}
	return w.commits.Do(w.writeRounds)
}

// Advance moves the generation on, if the volume has been written to since the last call. A member
// that goes back to a time before it is then known for an old copy.
func (w *Writer) Advance() error {
	if !w.persistent || !w.recent.Swap(false) {
		return nil
	}
	w.mu.Lock()
	w.spareRounds = roundsPerChange
	w.mu.Unlock()
	return w.Commit()
}

func (w *Writer) writeRounds() error {
	for w.Pending() || w.hasSpareRounds() {
		r := w.beginRound()
		complete, err := w.store(r)
		if err != nil {
			w.mu.Lock()
			w.spareRounds = 0
			w.mu.Unlock()
			return fmt.Errorf("write superblock: %w", err)
		}
		if complete {
			w.onRound(w.noteStored(r))
			w.endRound(r)
		}
	}
	return nil
}

func (w *Writer) hasSpareRounds() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.spareRounds > 0
}

// round is one superblock for each online member.
type round struct {
	version uint64
	behind  []*Seat
	writes  []superblockWrite
}

type superblockWrite struct {
	seat *Seat
	disk Disk
	// label is set if the member has a superblock by now, and still lacks its label.
	label   []probe.Piece
	content superblock.Superblock
}

func (w *Writer) beginRound() round {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.rounds >= roundsPerChange {
		w.markWritten()
	}
	r, content := round{version: w.version}, w.account()
	content.Generation++
	for _, s := range w.seats {
		if s.record.Behind {
			r.behind = append(r.behind, s)
		}
		if s.disk.Drive != nil && !s.isStaged() {
			content.Member, content.Slot, content.BackupOffset, content.Lost = s.record.Member, s.slot, s.disk.BackupOffset, s.lost
			write := superblockWrite{seat: s, disk: s.disk, content: content}
			if s.stored && s.disk.Label != s.disk.StoredLabel {
				write.label = s.disk.Label.Pieces(content.Member)
			}
			r.writes = append(r.writes, write)
		}
	}
	return r
}

// marksDue reports whether the volume was written, and a member that is out or the lineage
// does not say so yet. The caller holds mu.
func (w *Writer) marksDue() bool {
	run, ok := w.shared.Lineage.Latest()
	return w.written.Load() && (ok && !run.Written || slices.ContainsFunc(w.seats, (*Seat).outButNotBehind))
}

// markWritten is a change of its own, and takes two more rounds. The caller holds mu.
func (w *Writer) markWritten() {
	if !w.marksDue() {
		return
	}
	w.rounds = 0
	if run, ok := w.shared.Lineage.Latest(); ok {
		run.Written = true
		w.shared.Lineage = w.shared.Lineage.WithLatest(run)
	}
	for _, s := range w.seats {
		s.record.Behind = s.record.Behind || s.outButNotBehind()
	}
}

// store writes a round. A label goes first, since without it a torn superblock could leave
// the member's claim as its only valid one.
func (w *Writer) store(r round) (complete bool, err error) {
	for i, labels := 0, slices.Clone(r.writes); len(labels) > 0; i++ {
		labels = slices.DeleteFunc(labels, func(write superblockWrite) bool { return len(write.label) <= i })
		complete, err = w.writeAll(labels, func(write superblockWrite) ([]byte, int64) { return write.label[i].Bytes, write.label[i].Offset })
		if !complete {
			return false, err
		}
	}
	return w.writeAll(r.writes, func(write superblockWrite) ([]byte, int64) {
		block := blockdev.AlignedBuffer(superblock.Bytes)
		write.content.Encode(block)
		return block, superblock.Beside(write.disk.Label, write.disk.NextOffset)
	})
}

// writeAll writes a block to each member. One that fails is dropped by its mirror before the
// answer arrives here, so it is an error only if the member is still online.
func (w *Writer) writeAll(writes []superblockWrite, block func(superblockWrite) (p []byte, memberOffset int64)) (complete bool, err error) {
	answers := make([]<-chan error, len(writes))
	for i, write := range writes {
		answers[i] = write.disk.Drive.WriteDurably(block(write))
	}
	complete = true
	for i, write := range writes {
		if failure := <-answers[i]; failure != nil {
			w.mu.Lock()
			if complete = false; write.seat.disk.Drive == write.disk.Drive {
				err = cmp.Or(err, write.disk.Drive.Explain(failure))
			}
			w.mu.Unlock()
		}
	}
	return complete, err
}

func (w *Writer) noteStored(r round) (generation uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.shared.Generation++
	for _, s := range w.seats {
		s.storedBehind = s.record.Behind && slices.Contains(r.behind, s)
	}
	for _, write := range r.writes {
		if s := write.seat; s.disk.Drive == write.disk.Drive {
			s.noteStored(write, w.shared.Generation)
		}
	}
	return w.shared.Generation
}

func (w *Writer) endRound(r round) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.spareRounds = max(w.spareRounds-1, 0); r.version != w.version {
		return
	}
	w.rounds++
	if w.rounds >= roundsPerChange && !w.marksDue() {
		w.pending.Store(false)
	}
}
