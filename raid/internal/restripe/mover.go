// Package restripe moves a volume's data onto more columns while it serves.
//
// The data moves in order, a batch at a time, behind a watermark in the superblocks. A batch holds up
// the writes to its range, reads that verified, and writes it to its new places as a client would. So
// bitmaps, checksums and repair know nothing of it. It is flushed and read back before the watermark moves.
//
// A place is overwritten only when no watermark that a later start could choose has data there. So a
// crash costs one batch, and there is no scratch area. layout.Striping.Reach is that rule.
//
// Reads are not held up. One whose range has moved by the time that it ends must be repeated.
package restripe

import (
	"cmp"
	"sync/atomic"
	"time"

	"ssrd/raid/internal/background"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

const (
	// pollPeriod is how often a restripe that waits for its members looks at them.
	pollPeriod = time.Second
	// After a batch has failed, the wait doubles up to this.
	longestRetryDelay = background.RetryDelay
)

// Config is what a Mover needs of its volume.
type Config struct {
	// Mirrors has the new columns too.
	Mirrors []*mirror.Mirror
	// RateBytesPerSecond limits what each column reads or writes, unless it is 0.
	RateBytesPerSecond int64
	// HoldWrites waits for the clients' changes in a range of the volume, and holds up later ones.
	HoldWrites func(offset, end int64) (release func())
	// Publish gives a striping to the requests that begin from now on.
	Publish func(layout.Striping)
}

// Mover does one restripe, from wherever the metadata has it. Only Holdup is safe beside Run.
type Mover struct {
	config Config
	shared *mirror.Shared
	copier copier
	pace   pace
	holdup atomic.Pointer[Holdup]
}

// Holdup says why no data is moved. The zero value is none.
type Holdup struct {
	Reason string
	// Failed is set if a batch has, and not if the members are only awaited.
	Failed bool
}

// New does no I/O.
func New(c Config) *Mover {
	shared := c.Mirrors[0].Shared
	striping := shared.Metadata.Geometry().Striping()
	m := &Mover{config: c, shared: shared, copier: newCopier(c.Mirrors, striping)}
	m.pace = newPace(shared.WindowBytes, c.RateBytesPerSecond*int64(striping.From.Columns))
	m.holdup.Store(new(Holdup))
	return m
}

// Holdup is as of now.
func (m *Mover) Holdup() Holdup { return *m.holdup.Load() }

func (m *Mover) noteHoldup(err error, failed bool) {
	var holdup Holdup
	if err != nil {
		holdup = Holdup{err.Error(), failed}
	}
	if before := m.holdup.Swap(&holdup); err != nil && *before != holdup {
		m.shared.Logger.Warn("the restripe is held up", "reason", holdup.Reason)
	}
}

// Run returns nil once the superblocks have no restripe any more. Whatever goes wrong, it waits
// and tries again until the job is stopped.
func (m *Mover) Run(job *background.Job) error {
	defer m.copier.dropBuffers()
	for delay := pollPeriod; job.Check() == nil; {
		found, err := inspectMembers(m.config.Mirrors)
		if err != nil || !m.Holdup().Failed {
			m.noteHoldup(err, false)
		}
		if err != nil {
			m.copier.dropBuffers()
			job.Sleep(pollPeriod)
			continue
		}
		done, rest, err := m.advance(job, found)
		switch {
		case done:
			return nil
		case err == nil:
			m.noteHoldup(nil, false)
			delay = pollPeriod
		case job.Check() == nil && found.check() == nil: // otherwise the members explain it
			m.noteHoldup(err, true)
			rest, delay = delay, min(2*delay, longestRetryDelay)
			fallthrough
		default:
			m.copier.dropBuffers() // a disk that hangs may still hold some
			m.pace.restart()
		}
		job.Sleep(rest)
	}
	return job.Check()
}

// advance takes the next step. Until the last one is durable, a start may choose the watermark before it.
func (m *Mover) advance(job *background.Job, found members) (done bool, rest time.Duration, err error) {
	writer := m.shared.Metadata
	if err := m.commit(); err != nil {
		return false, 0, err
	}
	g := writer.Geometry()
	switch {
	case !g.Restriping():
		return true, 0, nil
	case g.Restripe.MovedBytes == g.VolumeBytes:
		writer.Update(func(s *superblock.Superblock) { s.Restripe = superblock.Restripe{} })
		return false, 0, nil
	}
	m.copier.clientRequests() // those before the batch were not held up by it
	result, err := m.moveBatch(job, g, found)
	if err != nil {
		return false, 0, err
	}
	result.clientRequests = m.copier.clientRequests()
	return false, m.pace.restAfter(result), nil
}

// commit returns once both superblocks of every member have the watermark.
func (m *Mover) commit() error { return m.shared.Metadata.Commit() }

func (m *Mover) moveBatch(job *background.Job, g superblock.Geometry, found members) (result batchResult, err error) {
	striping, writer := g.Striping(), m.shared.Metadata
	start := striping.MovedBytes
	end := min(start+m.pace.batchBytes, striping.Reach(), g.VolumeBytes)
	defer m.config.HoldWrites(start, end)()
	began := time.Now()
	writer.NoteWrite()
	b := batch{copier: &m.copier, reached: start}
	for err == nil && b.reached < end && b.hasRoom() && m.pace.allows(time.Since(began), b.workBytes) {
		err = cmp.Or(job.Check(), found.check())
		if err == nil {
			err = b.step(end)
		}
	}
	if err == nil {
		err = b.secure(found)
	}
	if err != nil {
		return result, err
	}
	// No write is answered while the superblocks lag, so the new places may be used even if the commit fails.
	striping.MovedBytes = b.reached
	writer.Update(func(s *superblock.Superblock) { s.Restripe.MovedBytes = b.reached })
	m.config.Publish(striping)
	job.Advance(b.reached - start)
	secured := time.Now()
	err = m.commit()
	return batchResult{movedBytes: b.reached - start, workBytes: b.workBytes, took: time.Since(began), commitTook: time.Since(secured)}, err
}
