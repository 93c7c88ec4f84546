package checksum

import (
	"errors"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/batch"
	"ssrd/raid/internal/superblock"
)

const (
	// Under load, a lap waits until it would take no more than 1/lapShare of the time since the last.
	lapShare = 40
	// longestUnlogged bounds that wait where there is no log, and so what a crash leaves unverified.
	longestUnlogged = 10 * time.Minute
	// pagePassTime is how long a page takes to pass under a hard disk's head.
	pagePassTime = 25 * time.Microsecond
	// passesPerLap are the reading, the writing and the reading back.
	passesPerLap = 3
	// settlingSeeks are charged to each pass of a lap that ends by settling a log. Every flush and
	// read of either takes the head away from a stream and back.
	settlingSeeks = 16
	// bridgedPages pass in about the time of one turn of the disk.
	bridgedPages = 256
	// A batch costs several seeks and a flush, so on hard disks it is long. It takes five times its
	// size in memory, which is kept in proportion to that for waiting sums.
	waitingPerBatchByte, largestBatchPages = 8, 2048
	// A lap begins while there is room for the writes that come during it. Should the log reach
	// brakingRing all the same, writes wait for a batch each, and none for the whole lap.
	dueMemory, dueRing, brakingRing = 0.75, 0.5, 0.75
	// Halfway from being due to being full, a lap stops resting.
	urgentMemory, urgentRing = (dueMemory + 1) / 2, (dueRing + brakingRing) / 2
	// A fill is a few bytes in the log, and thousands when a start makes it wait again. The fills in
	// the log may take replayFactor times the memory for waiting sums.
	replayFactor = 2
)

// ErrInterrupted ends long work on the table that was told to stop.
var ErrInterrupted = errors.New("interrupted")

// Upkeep takes a Table's sums to the disks. Long work asks goOn before each batch.
type Upkeep struct {
	table      *Table
	log        *logStore // nil in format 2
	makingRoom batch.Runner
}

// History says what earlier runs have left.
type History uint8

// The kinds of history.
const (
	// Crashed is for any run that may have left sums in the log.
	Crashed History = iota
	// Stopped is for a table that has all its sums.
	Stopped
	// NewLog is for one whose log has never been in the place that it now has.
	NewLog
	// NewTable has no sums yet.
	NewTable
)

// Open reads the log. It reports false if that is damaged, so that any sum may be out of date.
// Unless the table is read-only, the caller must record that, and then call Secure.
func (u *Upkeep) Open(history History) (whole bool, err error) {
	t := u.table
	switch {
	case history == NewTable:
		t.index.counted, t.mayHideLost = t.store.pages(), false
	case u.log != nil && history != NewLog:
		return u.log.replay(history == Stopped)
	}
	return true, nil
}

// Logs reports whether there is a log.
func (u *Upkeep) Logs() bool { return u.log != nil }

// Outdated reports whether the sum of a block in a stale region may be older than its last flushed write.
func (u *Upkeep) Outdated() bool {
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	return u.table.outdated
}

// NoteNoneStale ends that, where there is a log. The next Secure records it.
func (u *Upkeep) NoteNoneStale() {
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	u.table.outdated = u.log == nil
}

// Unlogged reports whether Log has work to do.
func (u *Upkeep) Unlogged() bool {
	if u.log == nil {
		return false
	}
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	return u.log.writtenRecords != u.table.log.appended
}

// Log sees to it that the members' next flush makes the sums so far durable. It needs a log.
func (u *Upkeep) Log() error {
	t := u.table
	t.mu.Lock()
	records := t.log.appended
	t.mu.Unlock()
	err := u.log.write()
	t.mu.Lock()
	fitted := u.log.writtenRecords >= records
	t.mu.Unlock()
	if err != nil || fitted {
		return err
	}
	return u.Lap(always)
}

func always() bool { return true }

// Secure makes the sums so far durable on every online member, and reads them back. That is cheap
// with a log, and takes a Lap without.
func (u *Upkeep) Secure(goOn func() bool) error {
	if u.log != nil {
		if complete, err := u.log.settle(); complete || err != nil {
			return err
		}
	}
	return u.Lap(goOn)
}

// Persist is Secure for one range, whose sums also reach the table.
func (u *Upkeep) Persist(offset, length int64) error {
	if u.log != nil {
		// Otherwise older records could undo them at the next start.
		if err := u.Secure(always); err != nil {
			return err
		}
	}
	for numbers := range slices.Chunk(numbersFrom(offset/superblock.TablePageSpanBytes, pagesOf(offset+length)), batchPages) {
		if err := u.table.store.sync(numbers); err != nil {
			return err
		}
	}
	return nil
}

// Lap writes the sums so far to the table, and frees their room in memory and in the log.
func (u *Upkeep) Lap(goOn func() bool) error {
	t, began := u.table, time.Now()
	var logged int64
	t.mu.Lock()
	if t.log != nil {
		logged = t.log.closePage()
	}
	numbers, filledBlocks := t.waiting.pages(), t.waiting.filledBlocks
	t.mu.Unlock()
	slices.Sort(numbers)
	for len(numbers) > 0 {
		if !goOn() {
			return ErrInterrupted
		}
		var b batchOfPages
		if b, numbers = u.nextBatch(numbers); len(b.numbers) == 0 {
			break // another lap has overtaken this one
		}
		if err := t.store.syncBatch(b); err != nil {
			return err
		}
	}
	t.mu.Lock()
	if t.waiting.since = began; t.log != nil {
		t.log.dropBefore(logged)
		t.waiting.lappedBlocks = max(t.waiting.lappedBlocks, filledBlocks)
	}
	t.mu.Unlock()
	if u.log == nil {
		return nil
	}
	_, err := u.log.settle()
	return err
}

// nextBatch takes the first of the pages that still wait. On disks that seek, it fills in the gaps
// that pass under the head sooner than it could come back.
func (u *Upkeep) nextBatch(numbers []int64) (b batchOfPages, rest []int64) {
	t := u.table
	t.mu.Lock()
	defer t.mu.Unlock()
	limit, reach, waiting := batchPages, int64(1), 0
	if t.measured && t.seekTime >= seekingDisk {
		limit, reach = int(min(max(t.config.WaitingBytes/waitingPerBatchByte/pageBytes, batchPages), largestBatchPages)), bridgedPages
	}
	for requests := 0; len(numbers) > 0 && len(b.numbers) < limit && requests < batchPages; numbers = numbers[1:] {
		if t.waiting.updates[numbers[0]] == nil {
			continue
		}
		first := numbers[0]
		if last := len(b.numbers) - 1; last >= 0 && first-b.numbers[last] <= reach {
			first = b.numbers[last] + 1
		} else {
			requests++
		}
		b.numbers, waiting = append(b.numbers, numbersFrom(first, numbers[0]+1)...), waiting+1
	}
	b.dense = len(b.numbers) > waiting
	return b, numbers
}

// fullness gives the shares that are taken of the memory for waiting sums, and of the log. It needs mu.
func (u *Upkeep) fullness() (memory, ring float64) {
	t, bytes := u.table, u.table.waiting.bytes
	if u.log != nil {
		bytes += int64(max(len(t.log.pages)-1, 0)) * pageBytes
		bytes = max(bytes, (t.waiting.filledBlocks-t.waiting.lappedBlocks)*changeBytes/replayFactor)
		ring = float64(t.log.head()-u.log.anchored.Tail) / float64(u.log.capacity())
	}
	return float64(bytes) / float64(t.config.WaitingBytes), ring
}

// Waiting reports whether a Lap has anything to write.
func (u *Upkeep) Waiting() bool {
	t := u.table
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.waiting.updates) > 0 || t.log != nil && len(t.log.pages) > 0
}

// Due reports whether a Lap is worth its cost while clients use the disks.
func (u *Upkeep) Due() bool {
	t := u.table
	t.mu.Lock()
	numbers, seek, waited := t.waiting.pages(), t.seekTime, time.Since(t.waiting.since)
	memory, ring := u.fullness()
	t.mu.Unlock()
	slices.Sort(numbers)
	cost := seek
	if u.log != nil {
		cost *= settlingSeeks
	}
	for i := 1; i < len(numbers); i++ {
		cost += min(seek, time.Duration(min(numbers[i]-numbers[i-1], 1<<20))*pagePassTime)
	}
	return len(numbers) == 0 || memory >= dueMemory || ring >= dueRing || waited >= lapShare*passesPerLap*cost || u.log == nil && waited >= longestUnlogged
}

// Urgent reports whether writes may soon have to wait for room.
func (u *Upkeep) Urgent() bool {
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	memory, ring := u.fullness()
	return memory >= urgentMemory || ring >= urgentRing
}

// full needs mu. A read-only table keeps all that it has replayed.
func (u *Upkeep) full() bool {
	memory, ring := u.fullness()
	return !u.table.config.ReadOnly && (memory >= 1 || ring >= brakingRing)
}

// MakeRoom writes a batch if the table is full, and more until there is memory again. Callers share the work.
func (u *Upkeep) MakeRoom() error {
	u.table.mu.Lock()
	full := u.full()
	if u.table.mu.Unlock(); !full {
		return nil
	}
	return u.makingRoom.Do(func() error {
		batches := 0
		err := u.Lap(func() bool {
			u.table.mu.Lock()
			defer u.table.mu.Unlock()
			memory, _ := u.fullness()
			batches++
			return batches == 1 || memory >= 1
		})
		if !errors.Is(err, ErrInterrupted) {
			return err
		}
		return nil
	})
}

// Reconcile makes the table of a range whole and equal on all online members, from the
// newest valid sectors of the active ones.
func (u *Upkeep) Reconcile(offset, length int64, goOn func() bool) error {
	s := &u.table.store
	return s.eachBatch(offset/superblock.TablePageSpanBytes, pagesOf(blockdev.RoundUp(offset+length)), goOn, func(numbers []int64, hole bool) error {
		if hole {
			return nil
		}
		return s.sync(numbers)
	})
}

// BeginMove copies the table to where another geometry has it, and keeps both places current from
// then on. The log there is whole after the next Lap.
func (u *Upkeep) BeginMove(to superblock.Geometry, goOn func() bool) error {
	s := &u.table.store
	done := s.turn.take()
	from := s.place()
	s.places.Store(&[]superblock.Geometry{from, to})
	done()
	return u.Reconcile(0, from.ColumnBytes(), goOn)
}

// EndMove makes the place in one geometry the only one. It returns once the other is written no more.
func (u *Upkeep) EndMove(to superblock.Geometry) {
	t := u.table
	defer t.store.turn.take()()
	if u.log != nil {
		defer u.log.turn.take()()
		defer func() { _ = u.log.write() }() // only to wait for the one under way
	}
	pages := t.store.pages()
	t.store.places.Store(&[]superblock.Geometry{to})
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.index.counted == pages {
		t.index.counted = t.store.pages()
	}
}
