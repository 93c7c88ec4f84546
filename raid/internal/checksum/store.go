package checksum

import (
	"bytes"
	"slices"
	"sync/atomic"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/superblock"
)

// batchPages go through one round of reading, writing, flushing and reading back.
const batchPages = 256

// store changes the table on the disks.
type store struct {
	table *Table
	// The table and its log are read from the first of places, and written to all.
	places atomic.Pointer[[]superblock.Geometry]
	// turn is held across a batch.
	turn     turn
	versions uint64 // guarded by the turn
	commits  uint64 // guarded by Table.mu
}

func (s *store) place() superblock.Geometry { return (*s.places.Load())[0] }

func (s *store) pages() int64 { return pagesOf(s.place().ColumnBytes()) }

// readAll returns each drive's image of the pages, and the newest sectors of the active
// ones. A member that is cut off is an error only if no other can stand in.
func (s *store) readAll(numbers []int64, drives []*drive.Drive, active int, background bool) (images []*image, pages []*page, err error) {
	place := s.place().Table
	images = readEach(drives, place.Offset, numbers, background)
	for i, number := range numbers {
		if err := unanswered(images[:active], i); err != nil {
			return nil, nil, err
		}
		p := new(page)
		for _, m := range images[:active] {
			if m.errs[i] == nil {
				p.merge(m.page(i), number, place.Salt)
			}
		}
		pages = append(pages, p)
	}
	return images, pages, nil
}

// onCurrentMembers reads once more if a member was dropped meanwhile, or its successor took over.
func (c *Config) onCurrentMembers(read func(online []*drive.Drive, active int) error) error {
	drives, active := c.Members()
	err := read(drives, active)
	if err != nil && slices.ContainsFunc(drives[:active], (*drive.Drive).Retired) {
		err = read(c.Members())
	}
	return err
}

// sync applies what waits for the pages, and makes them durable and equal on all online members.
func (s *store) sync(numbers []int64) error { return s.syncBatch(batchOfPages{numbers: numbers}) }

// batchOfPages is ascending. A dense one is read and written in long requests that no client passes,
// unchanged pages included, since on a hard disk each interruption would cost two seeks.
type batchOfPages struct {
	numbers []int64
	dense   bool
}

func (s *store) syncBatch(b batchOfPages) error {
	numbers := b.numbers
	defer s.turn.take()()
	t, places := s.table, *s.places.Load()
	var drives []*drive.Drive
	var images []*image
	var pages []*page
	err := t.config.onCurrentMembers(func(online []*drive.Drive, active int) (err error) {
		drives = online
		images, pages, err = s.readAll(numbers, drives, active, !b.dense)
		return err
	})
	if err != nil {
		return err
	}
	s.versions++
	next := version{t.config.Generation, s.versions}
	forced := s.applyWaiting(numbers, pages, next)
	inUse := make([]bool, len(pages))
	for i, p := range pages {
		forced[i] = forced[i] || b.dense
		inUse[i] = p.validSectors() > 0 || slices.ContainsFunc(images, func(m *image) bool {
			return m.errs[i] != nil || holdsSums(m.page(i), numbers[i], places[0].Table)
		})
		for j := range p {
			if inUse[i] && p[j].version == (version{}) {
				p[j].version = next
			}
		}
	}
	err = t.config.onEach(drives, func(i int) (bool, error) { return images[i].update(places, pages, inUse, forced) })
	if err == nil {
		s.commit(numbers, pages)
	}
	return err
}

func holdsSums(raw []byte, number int64, place superblock.Table) bool {
	var p page
	p.merge(raw, number, place.Salt)
	return p.validSectors() > 0
}

// applyWaiting says which pages must be written even if they read right: an earlier write that
// failed may have left them in a disk's cache.
func (s *store) applyWaiting(numbers []int64, pages []*page, next version) (unsure []bool) {
	t := s.table
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, number := range numbers {
		if remembered := t.remembered(number); remembered != nil {
			pages[i].keepNewer(remembered)
		}
		pages[i] = t.index.unlessOutdated(number, pages[i])
		for _, c := range t.waiting.updates[number] {
			pages[i].set(c.index(), c.sum(), next)
		}
		t.index.unstamp(number)
		unsure = append(unsure, t.waiting.updates[number] != nil && pages[i].validSectors() > 0)
	}
	return unsure
}

// update writes the pages that are forced or differ from what was found, to each place. It overwrites the image.
func (m *image) update(places []superblock.Geometry, pages []*page, inUse, forced []bool) (dropped bool, err error) {
	encoded := make([]byte, pageBytes)
	for index, g := range places {
		want, due := m, make([]bool, len(pages))
		if index > 0 {
			want = newImage(m.drive, g.Table.Offset, m.numbers, m.background)
		}
		for i, p := range pages {
			if due[i] = forced[i] && index == 0; inUse[i] {
				p.encode(encoded, m.numbers[i], g.Table.Salt)
				due[i] = due[i] || index > 0 || m.errs[i] != nil || !bytes.Equal(encoded, m.page(i))
				copy(want.page(i), encoded)
			}
		}
		clear(want.errs)
		err = want.keep(due, func(i int, found []byte) bool { return hasOtherSums(found, pages[i], m.numbers[i], g.Table) })
		if dropped = dropped || want.dropped; err != nil {
			break
		}
	}
	return dropped, err
}

// hasOtherSums reports whether a member's copy of a page has a valid sector of another version.
func hasOtherSums(raw []byte, want *page, number int64, place superblock.Table) bool {
	var found page
	found.merge(raw, number, place.Salt)
	for i := range found {
		if v := found[i].version; v != (version{}) && v != want[i].version {
			return true
		}
	}
	return false
}

// commit makes memory agree with the pages as they now are on the disks.
func (s *store) commit(numbers []int64, pages []*page) {
	t := s.table
	t.mu.Lock()
	defer t.mu.Unlock()
	s.commits++
	for i, number := range numbers {
		if t.index.note(number, pages[i], false); t.waiting.updates[number] != nil || t.cache.Contains(number) {
			t.cache.Add(number, pages[i])
		}
		if l := t.loads[number]; l != nil {
			l.pages[number-l.first] = pages[i]
		}
		t.waiting.forget(number, pages[i])
	}
}

// eachBatch visits the pages [first, end). Where every online member has a hole, it gives
// only the last page of the hole.
func (s *store) eachBatch(first, end int64, goOn func() bool, visit func(numbers []int64, hole bool) error) error {
	for first < end {
		if !goOn() {
			return ErrInterrupted
		}
		numbers, holes := numbersFrom(first, min(end, first+batchPages)), s.holePages(first, end)
		if holes > 0 {
			numbers = []int64{first + holes - 1}
		}
		if err := visit(numbers, holes > 0); err != nil {
			return err
		}
		first = numbers[len(numbers)-1] + 1
	}
	return nil
}

func (s *store) holePages(first, end int64) int64 {
	config := &s.table.config
	drives, _ := config.Members()
	offset, length := s.place().Table.Offset+first*pageBytes, (end-first)*pageBytes
	for _, d := range drives {
		extent := d.Extents(offset, length, config.HangTimeout)[0]
		if length = blockdev.RoundDown(extent.Length); !extent.Hole || length == 0 {
			return 0
		}
	}
	return length / pageBytes
}
