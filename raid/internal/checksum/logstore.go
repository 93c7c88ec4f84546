package checksum

import (
	"slices"

	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/batch"
	"ssrd/raid/internal/superblock"
)

// ring is one place of the log: a page for the anchor, and then the others in a circle.
type ring struct{ offset, pages int64 }

func (c *Config) ringOf(g superblock.Geometry) ring {
	r := ring{g.LogOffset(), g.Table.LogBytes/pageBytes - 1}
	if c.RingBlocks > 0 {
		r.pages = min(r.pages, c.RingBlocks)
	}
	return r
}

// positions are where the pages [first, end) lie.
func (r ring) positions(first, end int64) []int64 {
	numbers := numbersFrom(first, end)
	for i := range numbers {
		numbers[i] = 1 + numbers[i]%r.pages
	}
	return numbers
}

func (r ring) image(d *drive.Drive, first int64, pages [][]byte) *image {
	m := newImage(d, r.offset, r.positions(first, first+int64(len(pages))), false)
	for i, page := range pages {
		encodeLogPage(m.page(i), page)
	}
	return m
}

// logStore takes the log to the disks.
type logStore struct {
	table  *Table
	writes batch.Runner

	// These are guarded by Table.mu. The pages before written have been, and the first writtenRecords.
	written        int64
	writtenRecords uint64
	// anchored is what every online member has. No page from its tail on may be overwritten.
	anchored anchor

	// turn is held while the log is settled, and guards confirmed.
	turn turn
	// confirmed are the places that were read back up to anchored.Settled.
	confirmed []memberRing
}

type memberRing struct {
	drive    *drive.Drive
	absences uint64
	ring
}

// ends are the same ring unless the log is moving.
func (s *logStore) ends() (from, to ring) {
	c, places := &s.table.config, *s.table.store.places.Load()
	return c.ringOf(places[0]), c.ringOf(places[len(places)-1])
}

func (s *logStore) rings() []ring {
	from, to := s.ends()
	return slices.Compact([]ring{from, to})
}

// capacity is in pages.
func (s *logStore) capacity() int64 {
	from, to := s.ends()
	return min(from.pages, to.pages)
}

// write gives the online members the records so far, or as many as the ring has room for. They are
// durable after the next flush.
func (s *logStore) write() error {
	t := s.table
	return s.writes.Do(func() error {
		rings := s.rings() // one that is added later may be too small for these pages
		t.mu.Lock()
		first, closedEnd, records := max(s.written, t.log.tail), t.log.head(), t.log.appended
		pages, end := t.log.snapshot(first), s.anchored.Tail+s.capacity()
		if t.log.sector < pageSectors {
			closedEnd--
		}
		if t.log.head() > end && len(pages) > 0 {
			pages, closedEnd, records = pages[:max(end-first, 0)], max(end, first), s.writtenRecords
		} else if records == s.writtenRecords {
			pages = nil
		}
		t.mu.Unlock()
		drives, _ := t.config.Members()
		err := t.config.onEach(drives, func(i int) (_ bool, err error) {
			for _, r := range rings {
				if err == nil && len(pages) > 0 {
					err = r.image(drives[i], first, pages).write(every)
				}
			}
			return false, err
		})
		if err == nil {
			t.mu.Lock()
			s.written, s.writtenRecords = closedEnd, records
			t.mu.Unlock()
		}
		return err
	})
}

// settle makes the log durable and whole on every online member, reads it back, and then moves the
// anchor. It reports false if the ring had no room for all the records so far.
func (s *logStore) settle() (complete bool, err error) {
	defer s.turn.take()()
	// A member or a ring that is added later may miss writes beyond head, and so is not counted as confirmed.
	t, rings := s.table, s.rings()
	drives, _ := t.config.Members()
	t.mu.Lock()
	head, outdated := t.log.closePage(), t.outdated
	t.mu.Unlock()
	if err := s.write(); err != nil {
		return false, err
	}
	t.mu.Lock()
	before, next := s.anchored, s.anchored
	next.Token, next.Tail, next.Settled = t.log.token, t.log.tail, max(t.log.tail, min(head, s.written))
	next.MayHaveLost, next.Outdated = t.mayHaveLost(), outdated || before.Outdated && next.Settled < head
	pages := t.log.snapshot(next.Tail)[:next.Settled-next.Tail]
	t.mu.Unlock()
	// The log may be moving to a smaller ring, which it fits only after the next lap.
	rings = slices.DeleteFunc(rings, func(r ring) bool { return r.pages < int64(len(pages)) })
	var places []memberRing
	for _, d := range drives {
		for _, r := range rings {
			places = append(places, memberRing{d, d.Absences(), r})
		}
	}
	if next == before && slices.Equal(places, s.confirmed) {
		return next.Settled >= head, nil
	}
	next.Version = version{t.config.Generation, before.Version.Count + 1}
	hashedPages := before.Settled - before.Tail
	if next.Tail != before.Tail {
		next.Hash, hashedPages = 0, 0
	}
	for _, page := range pages[hashedPages:] {
		next.Hash += hashLogPage(page)
	}
	// A start goes by the newest anchor. So none is written until every sound member has the pages that it speaks of.
	err = s.inSteps(drives, places,
		func(place memberRing) (bool, error) { return s.confirmPages(place, before.Settled, next.Tail, pages) },
		next.keepOn)
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.anchored.Version = next.Version; err != nil {
		s.confirmed = nil
		return false, err
	}
	s.anchored, s.confirmed = next, places
	return next.Settled >= head, nil
}

// inSteps ends each step on all drives before the next begins. A drive that fails one gets no other.
func (s *logStore) inSteps(drives []*drive.Drive, places []memberRing, steps ...func(memberRing) (dropped bool, err error)) error {
	failures := make([]error, len(drives))
	for _, step := range steps {
		err := s.table.config.onEach(drives, func(i int) (anyDropped bool, _ error) {
			for _, place := range places {
				if place.drive == drives[i] && failures[i] == nil {
					dropped, err := step(place)
					anyDropped, failures[i] = anyDropped || dropped, err
				}
			}
			return anyDropped, failures[i]
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// confirmPages makes the pages from tail on durable in one place, and reads them back.
func (s *logStore) confirmPages(place memberRing, confirmedEnd, tail int64, pages [][]byte) (dropped bool, err error) {
	first, known := tail, slices.Contains(s.confirmed, place)
	if known {
		first = max(first, confirmedEnd)
	}
	for part := range slices.Chunk(pages[first-tail:], batchPages) {
		m, due := place.image(place.drive, first, part), slices.Repeat([]bool{true}, len(part))
		m.absences = place.absences
		_, err := m.readBack(due, known)
		if err == nil {
			err = m.keep(due, func(int, []byte) bool { return false }) // the anchor's hash gives them away
		}
		if dropped = dropped || m.dropped; err != nil {
			return dropped, err
		}
		first += int64(len(part))
	}
	return dropped, nil
}

func (a anchor) keepOn(place memberRing) (dropped bool, err error) {
	m := newImage(place.drive, place.offset, []int64{0}, false)
	a.encode(m.raw)
	err = m.keep([]bool{true}, func(_ int, raw []byte) bool {
		found, ok := decodeAnchor(raw)
		return ok && found != a
	})
	return m.dropped, err
}

// mayHaveLost needs mu. A lost block is in the log until it has been counted in the index.
func (t *Table) mayHaveLost() bool { return t.mayHideLost || t.index.totals.LostBytes > 0 }
