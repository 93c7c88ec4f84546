package mirror

import (
	"errors"
	"fmt"
	"sync"

	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
)

// Written is a range that was written or zeroed, and what it should hold.
type Written struct {
	blockset.Range
	// Hash is the XXH3 of its bytes, unless they are Zeros.
	Hash  uint64
	Zeros bool
}

// ReadBack requires that what was written and flushed has a good copy. Nothing may have changed it since. A copy
// that has other bytes is distrusted, if undisturbed says that no absence can explain that.
//
// Where checksums will tell a bad copy from the good one, the copies share the reading. The other is then as
// certain as after a client's write. Without them, every copy is read. Zeros always are, since holes may get no checksums.
func (m *Mirror) ReadBack(ranges []Written, undisturbed func() bool) error {
	copies := m.view().Active
	errs := make([]error, len(copies))
	var group sync.WaitGroup
	for i, c := range copies {
		share := ranges
		if m.logs() {
			share = shareOf(ranges, i, len(copies))
		}
		group.Go(func() {
			if errs[i] = m.readBackCopy(c.Link, share); errors.Is(errs[i], drive.ErrNotKept) && undisturbed() {
				m.Members.distrust(c.Link.Drive, errs[i])
			}
		})
	}
	group.Wait()
	return errors.Join(errs...)
}

// shareOf gives one of several copies its part of the data, and all the zeros.
func shareOf(ranges []Written, which, copies int) (share []Written) {
	first, end := len(ranges)*which/copies, len(ranges)*(which+1)/copies
	for i, written := range ranges {
		if written.Zeros || first <= i && i < end {
			share = append(share, written)
		}
	}
	return share
}

// checkedRead is one read of a read-back.
type checkedRead struct {
	Written
	buffer []byte
	answer <-chan error
}

// readBackCopy keeps a few reads in flight, so that the disk streams.
func (m *Mirror) readBackCopy(link *membership.Link, ranges []Written) (err error) {
	var reads [3]checkedRead
	started := 0
	for _, written := range ranges {
		link.Uncache(m.DataOffset+written.Offset, written.Length)
		m.eachAllocated(link, written, func(part Written) bool {
			r := &reads[started%len(reads)]
			if err = r.finish(link); err != nil {
				return false
			}
			if int64(cap(r.buffer)) < part.Length {
				r.buffer = blockdev.AlignedBuffer(int(part.Length))
			}
			r.Written, r.buffer, started = part, r.buffer[:part.Length], started+1
			r.answer = link.Start(blockdev.Request{Op: blockdev.OpRead, Offset: m.DataOffset + part.Offset, Length: part.Length, Buffers: [][]byte{r.buffer}}, true)
			return true
		})
		if err != nil {
			break
		}
	}
	for i := range reads {
		if failure := reads[i].finish(link); err == nil {
			err = failure
		}
	}
	return err
}

// eachAllocated visits what must be read of a range, until visit reports false. Zeros come a window at a
// time, and not at all where the disk says that it has them.
func (m *Mirror) eachAllocated(link *membership.Link, written Written, visit func(Written) bool) {
	if !written.Zeros {
		visit(written)
		return
	}
	var cursor ExtentCursor
	for offset := written.Offset; offset < written.End(); {
		if cursor.At(offset).Length == 0 {
			cursor = ExtentCursor{offset, link.Extents(m.DataOffset+offset, written.End()-offset, m.HangTimeout)}
		}
		extent := cursor.At(offset)
		if !extent.Hole && !extent.Zero {
			extent.Length = min(extent.Length, m.WindowBytes)
			if !visit(Written{Range: blockset.Range{Offset: offset, Length: extent.Length}, Zeros: true}) {
				return
			}
		}
		offset += extent.Length
	}
}

// finish does nothing unless a read is in flight.
func (r *checkedRead) finish(link *membership.Link) error {
	if r.answer == nil {
		return nil
	}
	err := <-r.answer
	switch r.answer = nil; {
	case err != nil:
		return fmt.Errorf("read back: %w", link.Explain(err))
	case r.Zeros && !probe.IsZero(r.buffer), !r.Zeros && xxh3.Hash(r.buffer) != r.Hash:
		return fmt.Errorf("%s: %w", link.Info.Name, drive.ErrNotKept)
	}
	return nil
}
