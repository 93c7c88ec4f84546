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
	done  chan struct{}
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
	for i := range sums {
		sums[i] = v.at(p.from + i)
	}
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
		limit := min(readAheadPages, t.store.extent.Load().pages-number)
		for count < limit && t.loads[number+count] == nil && !t.cache.Contains(number+count) {
			count++
		}
	}
	l := &load{first: number, done: make(chan struct{}), pages: make([]*page, count)}
	for i := range count {
		t.loads[number+i] = l
	}
	go t.runLoad(l)
	return l
}

func (t *Table) runLoad(l *load) {
	pages, readable, err := t.readAny(l.first, len(l.pages))
	if !readable && err == nil && len(pages) > 1 {
		// The bad sector may be in what was only read ahead.
		for i := 0; i < len(pages) && err == nil; i++ {
			var single []*page
			single, _, err = t.readAny(l.first+int64(i), 1)
			pages[i] = single[0]
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, p := range pages {
		number := l.first + int64(i)
		delete(t.loads, number)
		if l.pages[i] != nil {
			continue
		}
		// What looks empty may be a passing fault, so it is not remembered.
		if l.pages[i] = p; err == nil && p.validSectors() == pageSectors {
			t.cache.Add(number, p)
			t.index.note(number, p)
		}
	}
	l.err = err
	close(l.done)
}

// readAny reads pages from the quickest active member, and from the others too if that one
// is late, or lacks a sector.
func (t *Table) readAny(first int64, count int) (pages []*page, readable bool, outage error) {
	type answer struct {
		raw []byte
		err error
	}
	place := t.store.extent.Load().places[0]
	drives, active := t.config.Members()
	drives = slices.Clone(drives[:active])
	slices.SortStableFunc(drives, func(x, y *drive.Drive) int { return cmp.Compare(x.Backlog(), y.Backlog()) })
	answers, asked := make(chan answer, active), 0
	askNext := func() {
		if asked == active {
			return
		}
		raw := blockdev.AlignedBuffer(count * pageBytes)
		drives[asked].StartMetadata(blockdev.OpRead, raw, place.Offset+first*pageBytes, false, blockdev.CompletionFunc(func(err error) { answers <- answer{raw, err} }))
		asked++
	}
	for range count {
		pages = append(pages, newPage())
	}
	patience := time.NewTicker(loadPatience)
	defer patience.Stop()
	askNext()
	for heard := 0; heard < asked; askNext() {
		late := patience.C
		if asked == active {
			late = nil
		}
		select {
		case <-late:
			continue
		case a := <-answers:
			heard++
			if drive.IsOutage(a.err) {
				outage = a.err
			}
			for i := 0; a.err == nil && i < count; i++ {
				readable = true
				pages[i].merge(a.raw[i*pageBytes:], first+int64(i), place.Salt)
			}
		}
		if !slices.ContainsFunc(pages, func(p *page) bool { return p.validSectors() < pageSectors }) {
			break
		}
	}
	if readable {
		outage = nil
	}
	return pages, readable, outage
}
