package writelog

import (
	"errors"
	"slices"
	"sync/atomic"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

// errFreed says that a block left the log while it was being read. The members have it.
var errFreed = errors.New("the block has left the log")

// fetcher reads the ring, without the lock.
type fetcher struct {
	ring     Ring
	disks    []Disk
	memory   *payload.Memory
	readTurn atomic.Uint32
	// tail is the log's. It moves before the room that it frees is used again.
	tail atomic.Int64
}

// fetch reads entries from the ring and verifies them, trying every drive. The entries are
// in order, and into starts at the volume's block firstBlock.
//
// The error is an abandonment, or else errFreed, or else names an entry that now has
// a flaw.
func (f *fetcher) fetch(entries []entry, into [][]byte, firstBlock int64, done func(error)) {
	join := payload.NewJoin(func(err error) {
		if !payload.IsAbandoned(err) && f.anyFreed(entries) {
			err = errFreed
		}
		done(err)
	})
	for rest := entries; len(rest) > 0; {
		count := 1
		for limit := min(len(rest), int(f.ring.untilWrap(rest[0].position))); count < limit; count++ {
			if step := int64(count); rest[count].block != rest[0].block+step || rest[count].position != rest[0].position+step {
				break
			}
		}
		buffers := payload.Slice(into, (rest[0].block-firstBlock)*blockBytes, int64(count)*blockBytes)
		f.fetchFrom(f.drivesToRead(), rest[:count], buffers, outOfReach, join)
		rest = rest[count:]
	}
	f.kickDisks()
	join.Seal()
}

func (f *fetcher) kickDisks() {
	for _, d := range f.disks {
		d.Kick()
	}
}

// drivesToRead shares reads among the sound drives. A troubled one comes last, but is still
// asked: the checksums in memory show whether it is right.
func (f *fetcher) drivesToRead() []Disk {
	drives := f.disks
	if len(drives) == 2 && !drives[1].Troubled() && (drives[0].Troubled() || f.readTurn.Add(1)%2 == 0) {
		return []Disk{drives[1], drives[0]}
	}
	return drives
}

// fetchFrom reads entries that adjoin in the ring from the first of drives. A block that
// is wrong is tried again by itself, so that a bad sector does not cost its neighbours.
// soFar is its flaw if no further drive answers.
func (f *fetcher) fetchFrom(drives []Disk, entries []entry, buffers [][]byte, soFar flaw, join *payload.Join) {
	done, d, count := join.Piece(), drives[0], int64(len(entries))
	answered := func(err error) {
		if payload.IsAbandoned(err) {
			done(err)
			return
		}
		if !drive.IsOutage(err) {
			soFar = unreadable
		}
		var fault error
		sums, noted := f.memory.Sums(buffers, count), err != nil
		for i := range entries {
			if err == nil && sums[i] == entries[i].sum || f.anyFreed(entries[i:i+1]) {
				continue
			}
			if !noted && !entries[i].wasBad {
				d.NoteBadRead()
				noted = true
			}
			others := drives[1:]
			if err != nil && count > 1 {
				others = append(slices.Clone(others), d)
			}
			if len(others) == 0 {
				entries[i].flaw = soFar
				fault = entries[i].fault()
				continue
			}
			f.fetchFrom(others, entries[i:i+1], payload.Slice(buffers, int64(i)*blockBytes, blockBytes), soFar, join)
		}
		f.kickDisks()
		done(fault)
	}
	d.Submit(&blockdev.Request{
		Op: blockdev.OpRead, Offset: f.ring.diskOffset(entries[0].position), Length: count * blockBytes,
		Buffers: buffers, Completion: blockdev.CompletionFunc(answered),
	})
}

func (f *fetcher) anyFreed(entries []entry) bool {
	return slices.ContainsFunc(entries, func(e entry) bool { return e.position < f.tail.Load() })
}

// unlessFreed turns an error into errFreed if one of the entries has left the log by now. A
// request may wait long for its other pieces, and must not fail for a block that the members have.
func (f *fetcher) unlessFreed(err error, entries []entry) error {
	if err != nil && !payload.IsAbandoned(err) && f.anyFreed(entries) {
		return errFreed
	}
	return err
}
