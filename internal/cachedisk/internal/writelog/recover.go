package writelog

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
)

// ErrDamaged says that a record which was flushed is on no copy.
var ErrDamaged = errors.New("the write log is damaged")

// ErrRolledBack says that the members have been given more of the log than any copy knows of.
var ErrRolledBack = errors.New("the write log has gone back to an earlier time, as a restored snapshot would")

// Contents are the records of a ring, from the position Tail up to Head.
type Contents struct {
	Tail, Head int64
	// LostBytes of the ring were passed over as damaged.
	LostBytes int64
	ring      Ring
	index     *index
	surveys   []*survey
	// holders has, for each position from Tail, a bit for each survey that has it right.
	holders []uint8
}

// NewContents returns those of a ring that is new.
func NewContents(ring Ring) *Contents { return &Contents{ring: ring, index: newIndex(ring.Blocks)} }

// Ring is the ring that the records are in.
func (c *Contents) Ring() Ring { return c.ring }

// replay is the state of Recover.
type replay struct {
	*Contents
	// Records from sealed on must be of the headers' epoch. Any other there was cut off by
	// an earlier start, and lay behind a gap that has been filled since.
	sealed int64
	epoch  uint64
	// All before durable was flushed.
	durable   int64
	lastEpoch uint64
}

// Recover reads the log from the drives that the members' mark counts, given their headers,
// and the mark's tail. It writes nothing. Each block may come from either drive. With salvage
// it passes over damage.
func Recover(drives []Disk, headers []header.Header, markedTail int64, salvage bool) (*Contents, error) {
	p := replay{Contents: NewContents(RingOf(headers[0]))}
	for _, h := range headers {
		if RingOf(h) != p.ring {
			return nil, fmt.Errorf("%w: the cache disks disagree about where it is", ErrDamaged)
		}
		p.Tail, p.sealed, p.epoch = max(p.Tail, h.Tail), max(p.sealed, h.Durable), max(p.epoch, h.Epoch)
	}
	p.surveys = make([]*survey, len(drives))
	var scans sync.WaitGroup
	for i, d := range drives {
		scans.Go(func() { p.surveys[i] = scan(d, p.ring, p.Tail) })
	}
	scans.Wait()
	// Records repeat what the headers say, so a header that is out of date does no harm.
	// One of an earlier epoch knows no more than the header, or is left over from records
	// that were lost, whose positions have been given out again.
	p.durable = p.sealed
	for i, s := range p.surveys {
		for _, r := range s.records {
			if r.Epoch == headers[i].Epoch {
				p.Tail, p.durable = max(p.Tail, r.Tail), max(p.durable, r.Durable)
			}
		}
	}
	if p.Tail < markedTail && !salvage {
		return nil, ErrRolledBack
	}
	p.Tail = max(p.Tail, markedTail) // earlier records would undo what the members have been given since
	if err := p.follow(salvage); err != nil {
		return nil, err
	}
	return p.Contents, nil
}

func (p *replay) follow(salvage bool) error {
	for p.Head = p.Tail; p.Head-p.Tail < p.ring.Blocks; {
		r := p.recordAt(p.Head)
		switch {
		case r != nil && (p.Head < p.durable || !p.torn(r)):
			p.take(r)
		case p.Head >= p.durable && (p.readable(p.Head) || salvage):
			return nil
		case salvage:
			p.holders = append(p.holders, 0)
			p.LostBytes += blockBytes
			p.Head++
		case p.Head >= p.durable:
			return fmt.Errorf("%w: no cache disk can read it at byte %d, where flushed writes may be", ErrDamaged, p.ring.diskOffset(p.Head))
		default:
			return fmt.Errorf("%w: no cache disk has the flushed record at byte %d", ErrDamaged, p.ring.diskOffset(p.Head))
		}
	}
	return nil
}

func (p *replay) recordAt(position int64) (newest *record) {
	for _, s := range p.surveys {
		r := s.records[position]
		if r == nil || r.Epoch < p.lastEpoch || r.Epoch > p.epoch || position >= p.sealed && r.Epoch != p.epoch || r.end()-p.Tail > p.ring.Blocks {
			continue
		}
		if newest == nil || r.Epoch > newest.Epoch {
			newest = r
		}
	}
	return newest
}

func (p *replay) readable(position int64) bool {
	return slices.ContainsFunc(p.surveys, func(s *survey) bool { return s.readable(position) })
}

// torn reports whether some block of a record never arrived. One that cannot be read may
// have, so its record is kept, and reading that block fails.
func (p *replay) torn(r *record) bool {
	for i, sum := range r.sums {
		position := r.Position + 1 + int64(i)
		if p.readable(position) && p.holdersOf(func(s *survey) bool { return s.hasData(position, sum) }) == 0 {
			return true
		}
	}
	return false
}

func (p *replay) take(r *record) {
	p.holders = append(p.holders, p.holdersOf(func(s *survey) bool { return s.hasRecord(r) }))
	for i, sum := range r.sums {
		p.holders = append(p.holders, p.holdersOf(func(s *survey) bool { return s.hasData(r.Position+1+int64(i), sum) }))
	}
	p.index.apply(r)
	p.Head, p.lastEpoch = r.end(), r.Epoch
}

func (p *replay) holdersOf(has func(*survey) bool) (holders uint8) {
	for i, s := range p.surveys {
		if has(s) {
			holders |= 1 << i
		}
	}
	return holders
}

// CopyTo gives a drive every block that it lacks and another has, and flushes it. A drive
// that cannot take them has failed afterwards.
func (c *Contents) CopyTo(target Disk) {
	own := slices.IndexFunc(c.surveys, func(s *survey) bool { return s.drive == target })
	sourceOf := func(position int64) int {
		holders := c.holders[position-c.Tail]
		if own >= 0 && holders&(1<<own) != 0 {
			return -1
		}
		for i := range c.surveys {
			if holders&(1<<i) != 0 {
				return i
			}
		}
		return -1
	}
	for position := c.Tail; position < c.Head; {
		source, count := sourceOf(position), int64(1)
		for count < min(scanChunkBlocks, c.Head-position, c.ring.untilWrap(position)) && sourceOf(position+count) == source {
			count++
		}
		if source >= 0 {
			if chunk, err := c.surveys[source].reread(position, count); err != nil && own < 0 {
				target.Fail(fmt.Errorf("the write log could not be copied to it: %w", err))
				return
			} else if err == nil && blockdev.WriteAt(target, chunk, c.ring.diskOffset(position)) != nil {
				return
			}
		}
		position += count
	}
	_ = blockdev.Flush(target) // a failure fails the drive
}
