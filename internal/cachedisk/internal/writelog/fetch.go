package writelog

import (
	"errors"
	"slices"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// errFreed says that a block left the log while it was being read. The members have it.
var errFreed = errors.New("the block has left the log")

// fetch reads entries from the ring and verifies them, trying every drive. The entries are
// in order, and into starts at the volume's block firstBlock. It is called without the lock.
//
// The error is an abandonment, or else errFreed, or else names an entry that is now
// marked unreadable.
func (l *Log) fetch(entries []entry, into [][]byte, firstBlock int64, done func(error)) {
	join := payload.NewJoin(func(err error) {
		if !payload.IsAbandoned(err) && l.anyFreed(entries) {
			err = errFreed
		}
		done(err)
	})
	for rest := entries; len(rest) > 0; {
		count := 1
		for limit := min(len(rest), int(l.ring.untilWrap(rest[0].position))); count < limit; count++ {
			if step := int64(count); rest[count].block != rest[0].block+step || rest[count].position != rest[0].position+step {
				break
			}
		}
		buffers := payload.Slice(into, (rest[0].block-firstBlock)*blockBytes, int64(count)*blockBytes)
		l.fetchFrom(l.drivesToRead(), rest[:count], buffers, join)
		rest = rest[count:]
	}
	l.kickDrives()
	join.Seal()
}

func (l *Log) kickDrives() {
	for _, d := range l.config.Drives {
		d.Kick()
	}
}

// drivesToRead shares reads among the sound drives. A troubled one comes last, but is still
// asked: the checksums in memory show whether it is right.
func (l *Log) drivesToRead() []Disk {
	drives := l.config.Drives
	if len(drives) == 2 && !drives[1].Troubled() && (drives[0].Troubled() || l.readTurn.Add(1)%2 == 0) {
		return []Disk{drives[1], drives[0]}
	}
	return drives
}

// fetchFrom reads entries that adjoin in the ring from the first of drives. A block that
// is wrong is tried again by itself, so that a bad sector does not cost its neighbours.
func (l *Log) fetchFrom(drives []Disk, entries []entry, buffers [][]byte, join *payload.Join) {
	done, d, count := join.Piece(), drives[0], int64(len(entries))
	answered := func(err error) {
		if payload.IsAbandoned(err) {
			done(err)
			return
		}
		var fault error
		sums, noted := l.config.Memory.Sums(buffers, count), err != nil
		for i := range entries {
			if err == nil && sums[i] == entries[i].sum || l.anyFreed(entries[i:i+1]) {
				continue
			}
			if !noted {
				d.NoteBadRead()
				noted = true
			}
			others := drives[1:]
			if err != nil && count > 1 {
				others = append(slices.Clone(others), d)
			}
			if len(others) == 0 {
				entries[i].unreadable = true
				fault = entries[i].fault()
				continue
			}
			l.fetchFrom(others, entries[i:i+1], payload.Slice(buffers, int64(i)*blockBytes, blockBytes), join)
		}
		l.kickDrives()
		done(fault)
	}
	d.Submit(&blockdev.Request{
		Op: blockdev.OpRead, Offset: l.ring.diskOffset(entries[0].position), Length: count * blockBytes,
		Buffers: buffers, Completion: blockdev.CompletionFunc(answered),
	})
}

func (l *Log) anyFreed(entries []entry) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(entries, func(e entry) bool { return e.position < l.tail })
}

// unlessFreed turns an error into errFreed if one of the entries has left the log by now. A
// request may wait long for its other pieces, and must not fail for a block that the members have.
func (l *Log) unlessFreed(err error, entries []entry) error {
	if err != nil && !payload.IsAbandoned(err) && l.anyFreed(entries) {
		return errFreed
	}
	return err
}
