package mirror

import (
	"errors"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/checksum"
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
	Side   int
	target target
}

// StartRead starts a read, which is a prefetch if it has a choice. It may end with a
// *blockdev.AbandonedError.
func (m *Mirror) StartRead(r *Request, choice *Choice) {
	r.mirror, r.prefetch = m, choice != nil
	m.mu.Lock()
	m.requests++
	from, hedge := m.reader(r, choice), m.activeCount > 1 && m.Closed != nil
	m.mu.Unlock()
	if from.drive == nil {
		go r.readSlowly(nil, nil)
		return
	}
	r.address(from)
	r.transfers[0].io.Hedge = hedge
	if r.verified = false; m.table != nil {
		r.prepareToVerify()
	}
	r.send(r.prefetch)
	if hedge {
		m.hedger.rouse()
	}
}

// reader chooses the copy for a read, or none if it needs a Repairer. The caller holds mu.
func (m *Mirror) reader(r *Request, choice *Choice) target {
	best := m.online[0]
	switch {
	case !m.ReadOnly && !m.stable(r.Offset, r.Length), m.anyLost(r.Offset, r.Length), m.table != nil && !r.aligned():
		return target{}
	case m.activeCount == 1 || !m.bitmaps.inSync(pairBitmap, r.Offset, r.Length):
		return best
	case r.prefetch && choice.target.drive != nil && choice.target.active():
		return choice.target
	}
	at, length := m.DataOffset+r.Offset, r.Length
	if r.prefetch {
		length = max(length, choice.BatchBytes)
	}
	var lowest int64
	var side int
	for i, t := range m.online[:m.activeCount] {
		cost := t.drive.Cost(at, length, r.prefetch)
		if r.prefetch && choice.Side == i+1 && m.keepsInStep(t, length) {
			cost /= inStepFactor
		}
		if worse := t.handicap() - best.handicap(); i == 0 || worse < 0 || worse == 0 && cost < lowest {
			best, lowest, side = t, cost, i+1
		}
	}
	if r.prefetch {
		choice.target, choice.Side = best, side
	}
	return best
}

// keepsInStep reports whether a batch should go to the same side as in the other columns.
// Those disks then work through the same long extents in the same order. So a stream can
// read its extent as it arrives, and little is wasted if it stops. A disk that is slower
// than its mirror is chosen by its cost alone. The caller holds mu.
func (m *Mirror) keepsInStep(side target, batchBytes int64) bool {
	if seekBytes := side.drive.SeekBytes(); seekBytes == 0 || batchBytes < seekBytes {
		return false
	}
	needs := side.drive.ServiceTime(batchBytes)
	return !slices.ContainsFunc(m.online[:m.activeCount], func(t target) bool { return needs > t.drive.ServiceTime(batchBytes)*3/2 })
}

// handicap counts before speed. A worn copy is the last choice, except after one that still
// holds a read which was given up, since that read is coming again. The caller holds Mirror.mu.
func (t target) handicap() (rank int) {
	if t.drive.Late() {
		rank += 2
	}
	if t.copy.worn {
		rank++
	}
	return rank
}

// stable reports whether a plain read of an active copy shows bytes that will stand.
// Where the copies may differ, that needs a sole authority, and no repair under way that
// began while there were two. The caller holds mu.
func (m *Mirror) stable(offset, length int64) bool {
	return m.bitmaps.inSync(pairBitmap, offset, length) || m.arbitrations == 0 && m.activeCount == 1 && m.othersRuledOut()
}

// othersRuledOut reports whether the superblocks keep a later start from believing a copy
// that is not active now. The caller holds mu.
func (m *Mirror) othersRuledOut() bool {
	return !slices.ContainsFunc(m.all(), func(c *memberCopy) bool { return c.state != Active && !c.seat.RuledOut() })
}

func (r *Request) finishRead() {
	t := &r.transfers[0]
	if drive.Abandonment(t.err) != nil {
		r.Completion.Done(t.err)
		return
	}
	verdict := checksum.Good
	// A write may have given the range checksums while the read was under way.
	if table := r.mirror.table; t.err == nil && table != nil && (r.verified || table.SourceOf(r.Offset, r.Length) != checksum.Nothing) {
		verdict = r.verify()
	}
	r.releasePadding()
	switch {
	case errors.Is(t.err, drive.ErrCancelled):
		r.Completion.Done(t.err)
	case (t.err != nil || verdict == checksum.Bad) && t.io.Request.Length > r.Length:
		go r.repairPadded()
	case t.err != nil || t.drive.Retired() || verdict == checksum.Bad:
		// A copy that was dropped meanwhile may have lost writes that this read needs.
		go r.readSlowly(t.drive, t.err)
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
			_ = m.readWindows(&Repairer{suspect: t.drive, suspectErr: err}, r.Offset, r.Length, func([]byte) {})
		}() // nobody waits for it
	}
}

// readSlowly serves a read that went wrong on suspect, or that a single copy cannot answer.
func (r *Request) readSlowly(suspect *drive.Drive, cause error) {
	m, out := r.mirror, scatter{buffers: r.Buffers}
	repairer := Repairer{suspect: suspect, suspectErr: cause, speculative: r.prefetch}
	err := m.readWindows(&repairer, r.Offset, r.Length, out.write)
	m.mu.Lock()
	// Commit is avoided where it can be, since a dead pair makes it fail.
	needsCommit := repairer.metUnsynced && !m.othersRuledOut()
	if err != nil && m.Open() && m.online[0].drive.Failing() {
		m.complain(m.online[0].copy, err)
	}
	m.mu.Unlock()
	if err == nil && needsCommit {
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
