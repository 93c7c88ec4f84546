package mirror

import (
	"bytes"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/arbiter"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
)

// scratch is memory for a window of each copy, and after those for the result and its reading back.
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

// window gathers the evidence on a range, whose lock is held, in one attempt to find its right
// content. The range is whole blocks, within one region.
type window struct {
	mirror         *Mirror
	scratch        *scratch
	background     bool
	offset, length int64
	replicas       []replica // active ones first
	// Evidence has what all blocks share.
	arbiter.Evidence
	// unsynced is set if the copies in the slots may differ.
	unsynced bool
	// outdated is set if a stale checksum may be older than a flushed write.
	outdated bool
	want     []checksum.Sum // nil without checksums
	blocks   []block
}

// block is what is known of one block of a window.
type block struct {
	// Decision counts the replicas, and after them the donor.
	arbiter.Decision
	good []byte // nil while there is no winner
	// onTrust is set if the winner fails a stale checksum, which another copy may yet match.
	onTrust bool
	// donated is what a disk that is not online has, once that is known to win.
	donated       []byte
	donorStanding arbiter.Standing
}

// replica is one copy's view of a window.
type replica struct {
	*membership.Copy
	standing arbiter.Standing
	data     []byte // nil until it is asked
	answer   <-chan error
	err      error // of the read of the whole window
	// counted is set if err was counted against the copy in an earlier window.
	counted bool
	// readable says which blocks could be read one by one after that failed.
	readable []bool
}

func (r *replica) asked() bool   { return r.data != nil || r.err != nil }
func (r *replica) current() bool { return r.standing != arbiter.Behind }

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
	contested := func(view *membership.View) bool {
		return len(view.Active) > 1 && !view.InSync(membership.PairBitmap, w.offset, w.length)
	}
	view := m.view()
	if contested(view) {
		// It is counted before the view that it acts on, so a reader with a later view sees the count.
		m.arbitrations.Add(1)
		if view = m.view(); !contested(view) {
			m.arbitrations.Add(-1)
		}
	}
	for _, c := range view.Online {
		standing := arbiter.Behind
		if c.State == membership.Active {
			standing = arbiter.Active
		} else if view.InSync(c.Bitmap(), w.offset, w.length) {
			standing = arbiter.Current
		}
		w.replicas = append(w.replicas, replica{Copy: c, standing: standing})
	}
	w.unsynced, w.Contested = !view.InSync(membership.PairBitmap, w.offset, w.length), contested(view)
	w.Stale, w.blocks = !view.InSync(membership.StaleBitmap, w.offset, w.length), make([]block, w.length/blockdev.BlockBytes)
	w.outdated = w.Stale && m.Table.Upkeep.Outdated()
}

func (w *window) close() {
	if w.Contested {
		w.mirror.arbitrations.Add(-1)
	}
}

func (w *window) offsetOf(block int) int64 { return w.offset + int64(block)*blockdev.BlockBytes }

// firstGap is the first block that has no good copy, or -1.
func (w *window) firstGap() int {
	return slices.IndexFunc(w.blocks, func(b block) bool { return b.good == nil })
}

func (w *window) hasGaps() bool { return w.firstGap() >= 0 }

// sum is what the table says of a block.
func (w *window) sum(block int) checksum.Sum {
	if w.want == nil {
		return checksum.Unknown
	}
	return w.want[block]
}

// evidence is that on one block, without its copies.
func (w *window) evidence(block int) arbiter.Evidence {
	e, sum := w.Evidence, w.sum(block)
	// A write to a lost block is answered only once its checksum is durable, so a crash excuses nothing
	// there. Releases before format 3 marked such blocks on the rebuilt copy alone.
	if e.Weak = sum.Weak(); sum.Lost() || e.Weak && e.Stale && w.marked(block) {
		e.Stale = false
	}
	switch {
	case sum.Found() == checksum.Trimmed:
		e.Checksum = arbiter.Trimmed
	case e.Stale && (e.Weak || w.outdated):
		// It may be older than a flushed write, and would favour a copy that has dropped that.
	case sum.Known():
		e.Checksum = arbiter.Known
	}
	return e
}

// marked counts copies that are behind too. One may have missed the rewriting of the block, but a bitmap cannot
// tell that from a write beside it, and its mark may be all that keeps damaged bytes from being served.
func (w *window) marked(block int) bool {
	return slices.ContainsFunc(w.replicas, func(r replica) bool { return r.Lost.Overlaps(w.offsetOf(block), blockdev.BlockBytes) })
}

// isTombstone is false for a client's bytes that look like one, and for what a trim has left of one.
func (w *window) isTombstone(block int, content []byte) bool {
	return isTombstone(content, w.offsetOf(block)) && !w.sum(block).Matches(content) && w.sum(block) != checksum.Trimmed
}

// decide puts what has been read of a block to the arbiter.
func (w *window) decide(index int) {
	var copies [arbiter.MaxCopies]arbiter.Copy
	var contents [arbiter.MaxCopies][]byte
	b, e, count := &w.blocks[index], w.evidence(index), len(w.replicas)
	for i := range w.replicas {
		r := &w.replicas[i]
		if copies[i].Standing = r.standing; r.asked() {
			copies[i].Reading = arbiter.Lacking
		}
		if contents[i] = r.block(index); r.Lost.Overlaps(w.offsetOf(index), blockdev.BlockBytes) {
			copies[i].Standing = arbiter.Behind
		}
	}
	if b.donated != nil {
		copies[count].Standing, contents[count] = b.donorStanding, b.donated
		count++
	}
	for i, content := range contents[:count] {
		c := &copies[i]
		if content == nil || w.isTombstone(index, content) {
			contents[i] = nil
			continue
		}
		c.Reading, c.Version = arbiter.Read, i
		if same := slices.IndexFunc(contents[:i], func(other []byte) bool { return bytes.Equal(other, content) }); same >= 0 {
			c.Version, c.Matches = same, copies[same].Matches
		} else {
			c.Matches = e.Checksum == arbiter.Known && w.want[index].Matches(content)
		}
	}
	e.Copies = copies[:count]
	if b.Decision, b.good = arbiter.Decide(e), nil; b.Winner != arbiter.Nobody {
		b.good = contents[b.Winner]
	}
	b.onTrust = b.good != nil && e.Checksum == arbiter.Known && !copies[b.Winner].Matches
}

func (w *window) decideAll() {
	for index := range w.blocks {
		w.decide(index)
	}
}

func (w *window) startRead(r *replica, p []byte, offset int64) <-chan error {
	request := blockdev.Request{Op: blockdev.OpRead, Offset: w.mirror.DataOffset + offset, Length: int64(len(p)), Buffers: [][]byte{p}}
	return r.Link.Start(request, w.background)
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

// narrow reads the blocks that are on trust, and with gaps those that are missing, one by one, where the whole read failed.
// That meets a bad sector once, which takes seconds, and shows on which block a disk hangs.
func (w *window) narrow(gaps bool) {
	for i := range w.replicas {
		r := &w.replicas[i]
		if r.err == nil || drive.IsOutage(r.err) {
			continue
		}
		if r.readable == nil {
			r.data, r.readable = w.scratch.buffer(i, w.length), make([]bool, len(w.blocks))
		}
		for index, b := range w.blocks {
			wanted := gaps && b.good == nil || b.onTrust && r.standing == arbiter.Active
			if !wanted || r.readable[index] || !w.evidence(index).MayWin(r.standing) || drive.IsOutage(r.err) {
				continue
			}
			err := w.await(w.startRead(r, r.data[index*blockdev.BlockBytes:][:blockdev.BlockBytes], w.offsetOf(index)))
			if r.readable[index] = err == nil; drive.IsOutage(err) {
				r.err = err
			}
			w.decide(index)
		}
	}
}

// content puts the good blocks side by side.
func (w *window) content() []byte {
	result := w.scratch.buffer(len(w.replicas), w.length)
	for index, b := range w.blocks {
		copy(result[index*blockdev.BlockBytes:], b.good)
	}
	return result
}
