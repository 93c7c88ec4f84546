package mirror

import (
	"bytes"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/checksum"
)

// scratch is memory for a window of each copy, and after those for the result.
type scratch struct{ buffers [][]byte }

func (s *scratch) buffer(index int, length int64) []byte {
	for len(s.buffers) <= index {
		s.buffers = append(s.buffers, nil)
	}
	if int64(len(s.buffers[index])) < length {
		s.buffers[index] = blockdev.AlignedBuffer(int(length))
	}
	return s.buffers[index][:length]
}

// window is one attempt to find the right content of a range, whose lock is held. The range
// is whole blocks, within one region.
type window struct {
	mirror         *Mirror
	scratch        *scratch
	background     bool
	offset, length int64
	replicas       []replica // active ones first
	// unsynced is set if the copies in the slots may differ, and contested if two of them
	// are active, so that either could be taken for the right one.
	unsynced, contested bool
	// stale is set if the checksums may be older than the data.
	stale bool
	// lastResort lets a copy that is not current count where it matches the checksum. That is no
	// proof: all versions of a block that ends with its own CRC32C have the same checksum.
	lastResort bool
	want       []checksum.Sum // nil without checksums
	good       [][]byte       // each block's content, or nil while it has not been found
}

// replica is one copy's view of a window.
type replica struct {
	target
	active bool
	// current is set if it is known to have had every write to the window.
	current bool
	lost    blockset.Set
	data    []byte // nil until it is asked
	answer  <-chan error
	err     error // of the read of the whole window
	// counted is set if err was counted against the copy in an earlier window.
	counted bool
	// readable says which blocks could be read one by one after that failed.
	readable []bool
}

func (r *replica) asked() bool { return r.data != nil || r.err != nil }

// block returns a block as it was read, or nil.
func (r *replica) block(index int) []byte {
	if r.data == nil || r.err != nil && (r.readable == nil || !r.readable[index]) {
		return nil
	}
	return r.data[index*blockdev.BlockBytes:][:blockdev.BlockBytes]
}

// open notes how the copies stand. The caller must close the window.
func (w *window) open() {
	m := w.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.online {
		active := t.copy.state == Active
		current := active || m.bitmaps.inSync(t.copy.bitmap(), w.offset, w.length)
		w.replicas = append(w.replicas, replica{target: t, active: active, current: current, lost: t.copy.lost})
	}
	w.unsynced, w.stale = !m.bitmaps.inSync(pairBitmap, w.offset, w.length), !m.bitmaps.inSync(staleBitmap, w.offset, w.length)
	if w.contested = w.unsynced && m.activeCount > 1; w.contested {
		m.arbitrations++
	}
	w.good = make([][]byte, w.length/blockdev.BlockBytes)
}

func (w *window) close() {
	if m := w.mirror; w.contested {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.arbitrations--
	}
}

func (w *window) offsetOf(block int) int64 { return w.offset + int64(block)*blockdev.BlockBytes }

func (w *window) hasGaps() bool {
	return slices.ContainsFunc(w.good, func(block []byte) bool { return block == nil })
}

// verifiable reports whether a block's checksum decides what is right.
func (w *window) verifiable(block int) bool {
	return w.want != nil && !w.stale && w.want[block].Known()
}

// mayCount reports whether a replica's block can be the good one.
func (w *window) mayCount(r *replica, block int) bool {
	return r.current || w.lastResort && w.verifiable(block)
}

func (w *window) startRead(r *replica, p []byte, offset int64) <-chan error {
	request := blockdev.Request{Op: blockdev.OpRead, Offset: w.mirror.DataOffset + offset, Length: int64(len(p)), Buffers: [][]byte{p}}
	return r.drive.Start(request, w.background)
}

// ask starts reading the replicas that are wanted, unless they have been asked already.
func (w *window) ask(wanted func(index int, r *replica) bool) {
	for i := range w.replicas {
		if r := &w.replicas[i]; !r.asked() && wanted(i, r) {
			r.data = w.scratch.buffer(i, w.length)
			r.answer = w.startRead(r, r.data, w.offset)
		}
	}
}

func (w *window) gather() {
	for i := range w.replicas {
		if r := &w.replicas[i]; r.answer != nil {
			r.err, r.answer = w.await(r.answer), nil
		}
	}
}

// await leaves the scratch memory to a disk that hangs on to it.
func (w *window) await(answer <-chan error) error {
	err := <-answer
	if drive.Abandonment(err) != nil {
		*w.scratch = scratch{}
		return drive.ErrRetired
	}
	return err
}

// narrow reads the blocks that are still missing one by one, where the whole read failed.
// Going straight to single blocks meets a bad sector once, and each meeting takes seconds.
// It asks the current copies, and as a last resort only the others.
func (w *window) narrow() {
	for i := range w.replicas {
		r := &w.replicas[i]
		if r.err == nil || drive.IsOutage(r.err) || r.current == w.lastResort {
			continue
		}
		if r.readable == nil {
			r.data, r.readable = w.scratch.buffer(i, w.length), make([]bool, len(w.good))
		}
		answers := map[int]<-chan error{}
		for block, good := range w.good {
			if good == nil && !r.readable[block] && w.mayCount(r, block) {
				answers[block] = w.startRead(r, r.data[block*blockdev.BlockBytes:][:blockdev.BlockBytes], w.offsetOf(block))
			}
		}
		for block, answer := range answers {
			if err := w.await(answer); drive.IsOutage(err) {
				r.err = err
			} else {
				r.readable[block] = err == nil
			}
		}
		w.choose()
	}
}

// choose takes for each missing block the best of what has been read.
func (w *window) choose() {
	for block, good := range w.good {
		if good == nil {
			w.good[block] = w.best(block)
		}
	}
}

// best prefers a copy that matches its checksum. Where that is unknown or may be stale, it
// takes only copies that are current, and failing a match the one in the lowest slot.
func (w *window) best(block int) (fallback []byte) {
	verifiable, known := w.verifiable(block), w.want != nil && w.want[block].Known()
	for i := range w.replicas {
		r := &w.replicas[i]
		data := r.block(block)
		switch {
		case data == nil, !w.mayCount(r, block), r.lost.Overlaps(w.offsetOf(block), blockdev.BlockBytes):
		case !known || checksum.Of(data) == w.want[block]:
			// A stale checksum must not let a copy that is not active undo a write.
			if r.active || verifiable || fallback == nil {
				return data
			}
		case !verifiable && fallback == nil:
			fallback = data
		}
	}
	return fallback
}

// differs reports whether a replica has read a block, and that is not the good one.
func (w *window) differs(r *replica, block int) bool {
	data := r.block(block)
	return data != nil && !r.lost.Overlaps(w.offsetOf(block), blockdev.BlockBytes) && !bytes.Equal(data, w.good[block])
}

// corrupt reports whether a current replica's block fails its checksum. One that only differs
// from the good block may not: see lastResort.
func (w *window) corrupt(r *replica, block int) bool {
	return r.current && w.verifiable(block) && w.differs(r, block) && checksum.Of(r.block(block)) != w.want[block]
}

// content puts the good blocks side by side.
func (w *window) content() []byte {
	result := w.scratch.buffer(len(w.replicas), w.length)
	for block, good := range w.good {
		copy(result[block*blockdev.BlockBytes:], good)
	}
	return result
}
