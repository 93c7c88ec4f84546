package checksum

import (
	"cmp"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

const (
	// readAheadPages are loaded for a stream, which on a hard disk then seeks every 224 MiB.
	readAheadPages = 64
	// LeastCachePages hold what a stream is using, and what is read ahead for it.
	LeastCachePages = 2 * readAheadPages
	// loadPatience is how long one member may take before its mirror is asked too.
	loadPatience = 100 * time.Millisecond
)

// load is a read of pages, which every goroutine that wants one of them waits for.
type load struct {
	first int64
	// stamps are those that the pages were known to have when it began.
	stamps []stamp
	done   chan struct{}
	// A flush that writes one of the pages meanwhile puts it in pages, under Table.mu.
	pages []*page
	err   error
}

// Load fills sums with those of the blocks from offset on. It blocks. A part of the table
// that no active member can read gives Unknown; only an outage is an error.
func (t *Table) Load(offset int64, sums []Sum) error {
	for p := range partsOf(offset, len(sums)) {
		if err := t.loadPart(p, sums[p.done:][:p.to-p.from]); err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) loadPart(p part, sums []Sum) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.viewOf(p.number)
	for v.page == nil && !v.blank {
		l, flushes := t.loadOf(p.number), t.store.commits
		t.mu.Unlock()
		<-l.done
		t.mu.Lock()
		if l.err != nil {
			return l.err
		}
		// The page may not have been cached, or may have been evicted already.
		if v = t.viewOf(p.number); v.page == nil && flushes == t.store.commits {
			v.page = l.pages[p.number-l.first]
		}
	}
	v.fill(p.from, sums)
	return nil
}

// Prefetch starts loading the first page of a range, so that it arrives with the data.
func (t *Table) Prefetch(offset int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if number := offset / blockdev.BlockBytes / pageBlocks; !t.cache.Contains(number) {
		t.loadOf(number)
	}
}

// loadOf joins or starts a load. The caller holds mu.
func (t *Table) loadOf(number int64) *load {
	if l := t.loads[number]; l != nil {
		return l
	}
	count := int64(1)
	if t.cache.Contains(number-1) && t.cache.Contains(number-2) {
		limit := min(readAheadPages, t.store.pages()-number)
		for next := number + 1; count < limit && t.loads[next] == nil && !t.cache.Contains(next) && !t.index.entry(next).blank(); next++ {
			count++
		}
	}
	l := &load{first: number, done: make(chan struct{}), pages: make([]*page, count)}
	for i := range count {
		t.loads[number+i], l.stamps = l, append(l.stamps, t.index.entry(number+i).stamp)
	}
	go l.run(t)
	return l
}

func (l *load) run(t *Table) {
	var images []*image
	var pages []*page
	err := t.config.onCurrentMembers(func(drives []*drive.Drive, active int) (err error) {
		if pages = l.readKnown(t, drives[:active]); pages == nil {
			images, pages, err = t.store.readAll(numbersFrom(l.first, l.first+int64(len(l.pages))), drives[:active], active, false)
		}
		return err
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range l.pages {
		number := l.first + int64(i)
		if delete(t.loads, number); l.pages[i] != nil || err != nil {
			continue
		}
		// What looks empty may be a passing fault, so it is not remembered.
		if l.pages[i] = t.index.unlessOutdated(number, pages[i]); l.pages[i].stamp() == noStamp {
			continue
		}
		// A page that has been seen may be in the midst of being written.
		if t.cache.Add(number, l.pages[i]); !t.index.entry(number).settled() && t.waiting.updates[number] == nil {
			t.index.note(number, l.pages[i], anyUnread(images, i))
		}
	}
	l.err = err
	close(l.done)
}

// readKnown asks the quickest member, and the others too if that one is late. It returns nil unless
// one has the very versions that are known to be the newest.
func (l *load) readKnown(t *Table, drives []*drive.Drive) []*page {
	if slices.Contains(l.stamps, noStamp) {
		return nil
	}
	place, answers := t.store.place().Table, make(chan []byte, len(drives))
	drives = slices.SortedStableFunc(slices.Values(drives), func(x, y *drive.Drive) int { return cmp.Compare(x.Backlog(), y.Backlog()) })
	for asked, heard := 0, 0; heard < len(drives); {
		var late <-chan time.Time
		if asked < len(drives) {
			raw := blockdev.AlignedBuffer(len(l.stamps) * pageBytes)
			drives[asked].StartMetadata(blockdev.OpRead, raw, place.Offset+l.first*pageBytes, false, blockdev.CompletionFunc(func(err error) {
				if err != nil {
					raw = nil
				}
				answers <- raw
			}))
			asked, late = asked+1, time.After(loadPatience)
		}
		select {
		case <-late:
		case raw := <-answers:
			if pages := l.decode(raw, place.Salt); pages != nil {
				return pages
			}
			heard++
		}
	}
	return nil
}

func (l *load) decode(raw []byte, salt uint64) (pages []*page) {
	for i := range len(raw) / pageBytes {
		p := new(page)
		if p.merge(raw[i*pageBytes:], l.first+int64(i), salt); p.stamp() != l.stamps[i] {
			return nil
		}
		pages = append(pages, p)
	}
	return pages
}
