package mirror

import (
	"errors"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
)

// slowReadLimit is how many reads of one mirror may repair or compare copies at a time.
const slowReadLimit = 8

// inStepFactor is how many times its mirror's wait a copy may have, and still keep in step.
const inStepFactor = 4

// Choice remembers which copy serves a batch of prefetch, so that one disk gets one long
// extent. The zero value has not chosen yet.
type Choice struct {
	// BatchBytes is about how much of the batch lies in this column.
	BatchBytes int64
	// Side is the copy, counted from 1, that another column chose for the batch, or zero.
	// A new choice sets it.
	Side int
	link *membership.Link
}

// StartRead starts a read, which is a prefetch if it has a choice. It may end with a
// *blockdev.AbandonedError.
func (m *Mirror) StartRead(r *Request, choice *Choice) {
	r.mirror, r.prefetch = m, choice != nil
	m.requests.Add(1)
	view := m.view()
	from := r.chooseCopy(view, choice)
	if from == nil {
		go r.readSlowly(nil, nil)
		return
	}
	r.address(from)
	for _, other := range view.Active {
		if other.Link != from.Link && m.Closed != nil {
			r.transfers[0].io.Fallback = other.Link.Drive
		}
	}
	if r.verified = false; m.Table != nil {
		r.prepareToVerify()
	}
	r.send(r.prefetch)
}

// chooseCopy returns nil if the read needs a Repairer.
func (r *Request) chooseCopy(view *membership.View, choice *Choice) *membership.Copy {
	m, best := r.mirror, view.Active[0]
	switch {
	case !m.ReadOnly && !m.stable(view, r.Offset, r.Length), view.AnyLost(r.Offset, r.Length), m.Table != nil && !r.aligned():
		return nil
	case len(view.Active) == 1 || !view.InSync(membership.PairBitmap, r.Offset, r.Length):
		return best
	case r.prefetch && choice.link != nil && view.IsActive(choice.link):
		return view.Find(choice.link)
	}
	at, length := m.DataOffset+r.Offset, r.Length
	if r.prefetch {
		length = max(length, choice.BatchBytes)
	}
	var lowest int64
	var side int
	for i, c := range view.Active {
		cost := c.Link.Cost(at, length, r.prefetch)
		if r.prefetch && choice.Side == i+1 && keepsInStep(view, c.Link, length) {
			cost /= inStepFactor
		}
		if worse := handicap(c.Link) - handicap(best.Link); i == 0 || worse < 0 || worse == 0 && cost < lowest {
			best, lowest, side = c, cost, i+1
		}
	}
	if r.prefetch {
		choice.link, choice.Side = best.Link, side
	}
	return best
}

// keepsInStep reports whether a batch should go to the same side as in the other columns.
// Those disks then work through the same long extents in the same order. So a stream can
// read its extent as it arrives, and little is wasted if it stops. A disk that is slower
// than its mirror is chosen by its cost alone.
func keepsInStep(view *membership.View, side *membership.Link, batchBytes int64) bool {
	if seekBytes := side.SeekBytes(); seekBytes == 0 || batchBytes < seekBytes {
		return false
	}
	needs := side.ServiceTime(batchBytes)
	return !slices.ContainsFunc(view.Active, func(c *membership.Copy) bool { return needs > c.Link.ServiceTime(batchBytes)*3/2 })
}

// handicap counts before speed. A worn copy is the last choice, except after one that still
// holds a read which was given up, since that read is coming again.
func handicap(link *membership.Link) (rank int) {
	if link.Late() {
		rank += 2
	}
	if link.Worn() {
		rank++
	}
	return rank
}

// stable reports whether a plain read of an active copy shows bytes that will stand.
// Where the copies may differ, that needs a sole authority, and no repair under way that
// began while there were two.
func (m *Mirror) stable(view *membership.View, offset, length int64) bool {
	// The superblocks' word is on the view only if that still holds afterwards.
	return view.InSync(membership.PairBitmap, offset, length) ||
		len(view.Active) == 1 && m.arbitrations.Load() == 0 && view.OthersRuledOut() && len(m.view().Active) == 1
}

func (r *Request) finishRead() {
	t := &r.transfers[0]
	if drive.Abandonment(t.err) != nil {
		r.Completion.Done(t.err)
		return
	}
	verdict := checksum.Good
	// A write may have given the range checksums while the read was under way.
	if table := r.mirror.Table; t.err == nil && table != nil && (r.verified || table.SourceOf(r.Offset, r.Length) != checksum.Nothing) {
		verdict = r.verify()
	}
	if t.err == nil && r.mirror.Table != nil && mayHoldTombstone(r.Buffers) {
		verdict = checksum.Bad
	}
	r.releasePadding()
	switch {
	case errors.Is(t.err, drive.ErrCancelled):
		r.Completion.Done(t.err)
	case (t.err != nil || verdict == checksum.Bad) && t.io.Request.Length > r.Length:
		go r.repairPadded()
	case t.err != nil || t.link.Retired() || verdict == checksum.Bad:
		// A copy that was dropped meanwhile may have lost writes that this read needs.
		go r.readSlowly(t.link, t.err)
	case verdict == checksum.Undecided:
		go r.verifyFromDisk()
	default:
		r.Completion.Done(nil)
	}
}

// DoneLate repairs what a read that was given up turned out not to be able to read.
func (t *transfer) DoneLate(err error) {
	r := t.request
	r.releasePadding()
	if m := r.mirror; err != nil && !drive.IsOutage(err) && len(m.scratches) > 0 && m.Open() {
		go func() {
			_ = m.readWindows(&Repairer{suspect: t.link, suspectErr: err}, r.Offset, r.Length, func([]byte) {})
		}() // nobody waits for it
	}
}

// readSlowly serves a read that went wrong on suspect, or that a single copy cannot answer.
func (r *Request) readSlowly(suspect *membership.Link, cause error) {
	m, out := r.mirror, scatter{buffers: r.Buffers}
	repairer := Repairer{suspect: suspect, suspectErr: cause, speculative: r.prefetch}
	err := m.readWindows(&repairer, r.Offset, r.Length, out.write)
	view := m.view()
	if last := view.Active[0].Link; err != nil && m.Open() && view.IsLast(last) && last.Failing() {
		m.Members.fault(last, err)
	}
	// Commit is avoided where it can be, since a dead pair makes it fail.
	if err == nil && repairer.metUnsynced && !view.OthersRuledOut() {
		err = m.Metadata.Commit()
	}
	r.Completion.Done(err)
}

// readWindows gives the content of any range to deliver, a window at a time.
func (m *Mirror) readWindows(repairer *Repairer, offset, length int64, deliver func([]byte)) error {
	repairer.mirror, repairer.scratch = m, <-m.scratches
	defer func() { m.scratches <- repairer.scratch }()
	for end := offset + length; offset < end; {
		start := blockdev.RoundDown(offset)
		stop := m.windowEnd(start, blockdev.RoundUp(end))
		data, err := repairer.read(start, stop-start, false)
		if err != nil {
			return err
		}
		deliver(data[offset-start : min(stop, end)-start])
		offset = stop
	}
	return nil
}

// windowEnd is where a window that begins at start must end, at the latest.
func (m *Mirror) windowEnd(start, end int64) int64 {
	if region := m.Metadata.Geometry().RegionBytes; region > 0 {
		end = min(end, (start/region+1)*region)
	}
	return min(end, start+m.WindowBytes)
}

// scatter fills a list of buffers in order.
type scatter struct {
	buffers [][]byte
	filled  int // of buffers[0]
}

func (s *scatter) write(data []byte) {
	for len(data) > 0 && len(s.buffers) > 0 {
		copied := copy(s.buffers[0][s.filled:], data)
		data = data[copied:]
		if s.filled += copied; s.filled == len(s.buffers[0]) {
			s.buffers, s.filled = s.buffers[1:], 0
		}
	}
}
