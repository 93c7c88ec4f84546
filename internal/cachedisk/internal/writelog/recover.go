package writelog

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"ssrd/internal/cachedisk/internal/header"
)

// Source is a disk that may have some of a log.
type Source struct {
	Disk     Disk
	Header   header.Header
	Standing Standing
}

// Standing says how far a Source can be believed.
type Standing uint8

const (
	// DataOnly is from an earlier epoch. It gives only blocks whose checksum another disk has.
	DataOnly Standing = iota
	// Partial has true records, but may lack the latest.
	Partial
	// Whole was given every record that was answered.
	Whole
)

// Reasons for a gap at the end of a log.
var (
	errNoWholeCopy = errors.New("no disk is known to have the end of the write log")
	errRolledBack  = errors.New("the write log has gone back to an earlier time, as a restored snapshot would")
)

// replay is the state of Recover.
type replay struct {
	*Contents
	// Records from sealed on must be of the headers' epoch. Any other there was cut off by
	// an earlier start, and lay behind a gap that has been filled since.
	sealed int64
	epoch  uint64
	// All before durable was flushed.
	durable int64
	last    *record // that was taken
	// echoes are those of the first record behind the latest gap.
	echoes map[int64]echo
	// missing are known from their echoes alone, and their data could not be verified.
	missing []*record
	// What is live before doubtBefore may be older than the members.
	doubtBefore int64
}

// Recover reads a log, given the tail in the members' mark. It writes nothing, and goes on past
// any damage. The first source must not be DataOnly, and those of another ring are passed over.
func Recover(sources []Source, markedTail int64) *Contents {
	p := replay{Contents: NewContents(RingOf(sources[0].Header)), last: &record{}}
	sources = slices.DeleteFunc(slices.Clone(sources), func(s Source) bool { return RingOf(s.Header) != p.ring })
	for _, s := range sources {
		if h := s.Header; s.Standing != DataOnly {
			p.Tail, p.sealed, p.epoch = max(p.Tail, h.Tail), max(p.sealed, h.Durable), max(p.epoch, h.Epoch)
		}
	}
	for _, s := range sources {
		p.surveys = append(p.surveys, newSurvey(s, p.ring, p.Tail))
	}
	scan(slices.DeleteFunc(slices.Clone(p.surveys), func(s *survey) bool { return s.Standing == DataOnly }))
	// Records repeat what the headers say, so a header that is out of date does no harm.
	// One of an earlier epoch knows no more than the header, or is left over from records
	// that were lost, whose positions have been given out again.
	p.durable = p.sealed
	for _, s := range p.surveys {
		for _, r := range s.records {
			if r.Epoch == s.Header.Epoch {
				p.Tail, p.durable = max(p.Tail, r.Tail), max(p.durable, r.Durable)
			}
		}
	}
	if !slices.ContainsFunc(sources, func(s Source) bool { return s.Standing == Whole }) {
		p.noteGap(errNoWholeCopy, math.MaxInt64)
	} else if p.Tail < markedTail {
		p.noteGap(errRolledBack, math.MaxInt64)
	}
	p.Tail = max(p.Tail, markedTail) // earlier records would undo what the members have been given since
	p.follow()
	p.assess()
	return p.Contents
}

func (p *replay) noteGap(cause error, doubtBefore int64) {
	p.Gap, p.Unlisted, p.doubtBefore = cmp.Or(p.Gap, cause), true, max(p.doubtBefore, doubtBefore)
}

func (p *replay) follow() {
	for p.Head = p.Tail; p.Head < p.Tail+p.ring.Blocks; {
		if r := p.seek(p.Head); r == nil && !p.bridge() || r != nil && !p.takeUnlessTorn(r) {
			return
		}
	}
}

// seek returns the record at a position, or nil. Blocks that the scan has left out are read only if
// they are needed.
func (p *replay) seek(position int64) *record {
	if r := p.recordAt(position); r != nil {
		return r
	}
	for _, s := range p.surveys {
		if s.Standing != DataOnly {
			s.look(position)
		}
	}
	return p.recordAt(position)
}

func (p *replay) recordAt(position int64) (newest *record) {
	for _, s := range p.surveys {
		r := s.records[position]
		if r == nil || r.Epoch < p.last.Epoch || r.Epoch > p.epoch || position >= p.sealed && r.Epoch != p.epoch || r.end()-p.Tail > p.ring.Blocks {
			continue
		}
		if newest == nil || r.Epoch > newest.Epoch {
			newest = r
		}
	}
	return newest
}

// vouched reports whether a whole copy has been read at a position, so that what it lacks never arrived.
func (p *replay) vouched(position int64) bool {
	return slices.ContainsFunc(p.surveys, func(s *survey) bool { return s.Standing == Whole && s.readable(position) })
}

// takeUnlessTorn leaves a record of which some block never arrived. One that cannot be read may
// have, so its record is kept, and reading that block fails.
func (p *replay) takeUnlessTorn(r *record) bool {
	holders := []uint8{p.holdersOf(func(s *survey) bool { return s.hasRecord(r) })}
	for i, sum := range r.sums {
		position := r.Position + 1 + int64(i)
		has := func(s *survey) bool { return s.hasData(position, sum) }
		for _, s := range p.surveys {
			if p.holdersOf(has) == 0 {
				s.look(position)
			}
		}
		if holders = append(holders, p.holdersOf(has)); holders[i+1] == 0 && r.Position >= p.durable && p.vouched(position) {
			return false
		}
	}
	p.take(r, holders)
	return true
}

func (p *replay) take(r *record, holders []uint8) {
	p.holders, p.trail = append(p.holders, holders...), p.trail.with(r, digestOf(r.sums))
	p.index.apply(r)
	p.Head, p.last = r.end(), r
}

func (p *replay) holdersOf(has func(*survey) bool) (holders uint8) {
	for i, s := range p.surveys {
		if has(s) {
			holders |= 1 << i
		}
	}
	return holders
}

// bridge deals with a record that no disk has at Head. It reports whether the log goes on.
func (p *replay) bridge() bool {
	next := p.nextRecord()
	if _, known := p.echoes[p.Head]; !known && next != nil {
		p.echoes = p.echoesOf(next)
	}
	flushed := p.Head < p.durable
	if e, known := p.echoes[p.Head]; known {
		r := e.record()
		if r.Salt, r.Epoch = p.ring.Salt, p.last.Epoch; p.Head >= p.sealed {
			r.Epoch = p.epoch
		}
		if p.findSums(r, e.Digest) {
			p.restored = append(p.restored, r)
			return p.takeUnlessTorn(r)
		}
		if flushed || !p.vouched(p.Head) {
			p.missing = append(p.missing, r)
			p.take(r, make([]uint8, r.end()-r.Position))
			return true
		}
	}
	switch offset := p.ring.diskOffset(p.Head); {
	case flushed:
		p.noteGap(fmt.Errorf("no cache disk has the write log's flushed record at byte %d", offset), p.Head)
	case p.vouched(p.Head):
		return false
	case p.last.hasTrail: // so the headers would know of a record that has made the members newer
		p.noteGap(unreadableEnd(offset), 0)
	default:
		p.noteGap(unreadableEnd(offset), p.Head)
	}
	if next == nil {
		return false
	}
	resumeAt := next.Position
	for position := range p.echoes {
		if position > p.Head {
			resumeAt = min(resumeAt, position)
		}
	}
	p.holders, p.Head = append(p.holders, make([]uint8, resumeAt-p.Head)...), resumeAt
	return true
}

func unreadableEnd(diskOffset int64) error {
	return fmt.Errorf("no cache disk can read the write log at byte %d, where flushed writes may be", diskOffset)
}

func (p *replay) nextRecord() *record {
	for position := p.Head + 1; position < p.Tail+p.ring.Blocks; position++ {
		if position <= p.durable && p.seek(position) != nil || p.recordAt(position) != nil {
			return p.recordAt(position)
		}
	}
	return nil
}

// echoesOf reads a record again, since the scan has no room to keep every trail.
func (p *replay) echoesOf(r *record) map[int64]echo {
	for _, s := range p.surveys {
		if s.hasRecord(r) {
			if block, err := s.reread(r.Position, 1); err == nil {
				return echoesIn(block)
			}
		}
	}
	return nil
}

// findSums gives a record the checksums of what a disk has behind it, and reports whether they are right.
func (p *replay) findSums(r *record, digest uint32) bool {
	r.sums = make([]uint32, r.dataBlocks())
	return r.Kind == cancelRecord || slices.ContainsFunc(p.surveys, func(s *survey) bool {
		for i := range r.sums {
			position := r.Position + 1 + int64(i)
			if s.look(position); !s.readable(position) {
				return false
			}
			r.sums[i] = s.sums[position%p.ring.Blocks]
		}
		return digestOf(r.sums) == digest
	})
}

// assess lists the damage to blocks that no later record has replaced.
func (p *replay) assess() {
	var missing, unreadable, doubtful []entry
	for _, r := range p.missing {
		for position := r.Position + 1; position < r.end(); position++ {
			if p.index.at(position).live {
				p.Gap = cmp.Or(p.Gap, fmt.Errorf("no cache disk has the write log's record at byte %d", p.ring.diskOffset(r.Position)))
				missing = append(missing, p.index.entryAt(position))
				p.index.remove(position)
			}
		}
	}
	for _, position := range p.index.positions {
		if p.holders[position-p.Tail] == 0 {
			unreadable = append(unreadable, p.index.entryAt(position))
		}
		if position < p.doubtBefore {
			doubtful = append(doubtful, p.index.entryAt(position))
		}
	}
	p.Missing, p.Unreadable, p.Doubtful = spansOf(missing), spansOf(unreadable), spansOf(doubtful)
}
