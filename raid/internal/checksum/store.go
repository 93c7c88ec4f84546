package checksum

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/superblock"
)

const (
	// batchPages go through one round of reading, writing, flushing and reading back.
	batchPages    = 256
	writeAttempts = 3
)

var errNotKept = fmt.Errorf("the disk does not keep what is written to its checksum table: %w", syscall.EIO)

// store changes the table on the disks.
type store struct {
	table  *Table
	extent atomic.Pointer[extent]
	// turn is held across a batch. It is a channel, since it is held across I/O.
	turn     chan struct{}
	versions uint64 // guarded by the turn
	commits  uint64 // guarded by Table.mu
}

// extent is where the table is. It is read from the first place, and written to all.
type extent struct {
	places []superblock.Table
	pages  int64
}

func (s *store) takeTurn() (done func()) {
	s.turn <- struct{}{}
	return func() { <-s.turn }
}

// image is one member's bytes of a batch of pages, side by side.
type image struct {
	drive   *drive.Drive
	offset  int64   // of the table
	numbers []int64 // ascending
	raw     []byte
	errs    []error // of each page
}

func newImage(d *drive.Drive, offset int64, numbers []int64) *image {
	return &image{d, offset, numbers, blockdev.AlignedBuffer(len(numbers) * pageBytes), make([]error, len(numbers))}
}

func (m *image) page(index int) []byte { return m.raw[index*pageBytes:][:pageBytes] }

// transfer reads or writes the wanted pages, and waits. With join, neighbours go together.
func (m *image) transfer(op blockdev.Op, join bool, wanted func(index int) bool) {
	var group sync.WaitGroup
	for from := 0; from < len(m.numbers); from++ {
		if !wanted(from) {
			continue
		}
		to := from + 1
		for join && to < len(m.numbers) && m.numbers[to] == m.numbers[to-1]+1 && wanted(to) {
			to++
		}
		errs := m.errs[from:to]
		group.Add(1)
		m.drive.StartMetadata(op, m.raw[from*pageBytes:to*pageBytes], m.offset+m.numbers[from]*pageBytes, true, blockdev.CompletionFunc(func(err error) {
			for i := range errs {
				errs[i] = err
			}
			group.Done()
		}))
		from = to - 1
	}
	group.Wait()
}

// read tries each page that fails once more, by itself.
func (m *image) read(wanted func(index int) bool) {
	m.transfer(blockdev.OpRead, true, wanted)
	if !slices.ContainsFunc(m.errs, drive.IsOutage) {
		failed := slices.Clone(m.errs)
		m.transfer(blockdev.OpRead, false, func(i int) bool { return failed[i] != nil })
	}
}

func every(int) bool { return true }

// readAll returns each drive's image of the pages, and the newest sectors of the active
// ones. A member that is cut off is an error only if no other can stand in. The caller has
// the turn.
func (s *store) readAll(numbers []int64, drives []*drive.Drive, active int) (images []*image, pages []*page, err error) {
	place := s.extent.Load().places[0]
	var group sync.WaitGroup
	for _, d := range drives {
		m := newImage(d, place.Offset, numbers)
		images = append(images, m)
		group.Go(func() { m.read(every) })
	}
	group.Wait()
	for i, number := range numbers {
		p := newPage()
		var outage error
		readable := false
		for _, m := range images[:active] {
			if m.errs[i] == nil {
				readable = true
				p.merge(m.page(i), number, place.Salt)
			} else if drive.IsOutage(m.errs[i]) {
				outage = m.errs[i]
			}
		}
		if outage != nil && !readable {
			return nil, nil, fmt.Errorf("read checksums: %w", outage)
		}
		pages = append(pages, p)
	}
	return images, pages, nil
}

// sync applies what waits for the pages, and makes them durable and equal on all online
// members. It reads back what it wrote, since a write to the table that a disk dropped
// would later make good data look corrupt.
func (s *store) sync(numbers []int64) error {
	defer s.takeTurn()()
	t, places := s.table, s.extent.Load().places
	drives, active := t.config.Members()
	images, pages, err := s.readAll(numbers, drives, active)
	if err != nil && slices.ContainsFunc(drives[:active], (*drive.Drive).Retired) {
		drives, active = t.config.Members() // a successor may have taken over meanwhile
		images, pages, err = s.readAll(numbers, drives, active)
	}
	if err != nil {
		return err
	}
	s.versions++
	next := version{t.config.Generation, s.versions}
	seen := s.applyPending(numbers, pages, next)
	inUse := make([]bool, len(pages))
	for i, p := range pages {
		inUse[i] = p.validSectors() > 0 || slices.ContainsFunc(images, func(m *image) bool { return m.inUse(i, places[0].Salt) })
		for sector, v := range p.versions {
			if v == (version{}) {
				p.versions[sector] = next
			}
		}
	}
	failures := make([]error, len(images))
	var group sync.WaitGroup
	for i, found := range images {
		group.Go(func() { failures[i] = found.update(places, pages, inUse) })
	}
	group.Wait()
	if err := s.judge(drives, failures); err != nil {
		return err
	}
	s.commit(numbers, pages, seen)
	return nil
}

// inUse reports whether a page is unreadable or holds anything, and so must be written.
func (m *image) inUse(index int, salt uint64) bool {
	p := new(page)
	p.merge(m.page(index), m.numbers[index], salt)
	return m.errs[index] != nil || p.validSectors() > 0
}

// applyPending returns the count of changes of each update that it applied.
func (s *store) applyPending(numbers []int64, pages []*page, next version) []uint64 {
	t, seen := s.table, make([]uint64, len(numbers))
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, number := range numbers {
		// The cache may still have what the disks have lost.
		if cached, ok := t.cache.Peek(number); ok {
			pages[i].keepNewer(cached)
		}
		if u := t.pending[number]; u != nil {
			u.applyTo(pages[i], next)
			seen[i] = u.changes
		}
	}
	return seen
}

// update writes the pages that differ from what was found, to each place.
func (m *image) update(places []superblock.Table, pages []*page, inUse []bool) error {
	for index, place := range places {
		want, due := newImage(m.drive, place.Offset, m.numbers), make([]bool, len(pages))
		for i, p := range pages {
			if inUse[i] {
				p.encode(want.page(i), m.numbers[i], place.Salt)
				due[i] = index > 0 || m.errs[i] != nil || !bytes.Equal(want.page(i), m.page(i))
			}
		}
		if err := want.writeAndCheck(due); err != nil {
			return err
		}
	}
	return nil
}

func (m *image) writeAndCheck(due []bool) error {
	isDue := func(i int) bool { return due[i] }
	for attempt := 0; slices.Contains(due, true); attempt++ {
		if attempt == writeAttempts {
			return errNotKept
		}
		m.transfer(blockdev.OpWrite, true, isDue)
		if index := slices.IndexFunc(m.errs, func(err error) bool { return err != nil }); index >= 0 {
			return m.errs[index]
		}
		if err := m.drive.Flush(); err != nil {
			return err
		}
		back := newImage(m.drive, m.offset, m.numbers)
		back.read(isDue)
		for i := range due {
			due[i] = due[i] && (back.errs[i] != nil || !bytes.Equal(back.page(i), m.page(i)))
		}
	}
	return nil
}

// judge returns an error only for a drive that its mirror could not drop.
func (s *store) judge(drives []*drive.Drive, failures []error) error {
	for i, failure := range failures {
		if errors.Is(failure, errNotKept) {
			s.table.config.Fail(drives[i], failure)
		}
	}
	online, _ := s.table.config.Members()
	for i, failure := range failures {
		if failure != nil && slices.Contains(online, drives[i]) {
			return fmt.Errorf("write checksums: %w", drives[i].Explain(failure))
		}
	}
	return nil
}

// commit makes memory agree with the pages as they now are on the disks.
func (s *store) commit(numbers []int64, pages []*page, seen []uint64) {
	t := s.table
	t.mu.Lock()
	defer t.mu.Unlock()
	s.commits++
	for i, number := range numbers {
		u := t.pending[number]
		if t.index.note(number, pages[i]); u != nil || t.cache.Contains(number) {
			t.cache.Add(number, pages[i])
		}
		if l := t.loads[number]; l != nil {
			l.pages[number-l.first] = pages[i]
		}
		if u == nil || u.changes != seen[i] {
			continue
		}
		delete(t.pending, number)
		for _, sector := range u.sectors {
			if sector != nil {
				t.pendingSectors--
			}
		}
	}
}
