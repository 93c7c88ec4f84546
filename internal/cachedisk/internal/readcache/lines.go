package readcache

import "slices"

const (
	noLine = -1
	// Lines are allocated a page at a time, so a cache takes memory only as it fills.
	linesPerPage = 256
	// maxSweep bounds the search for a victim, and so the time under the lock.
	maxSweep = 4096
	// ghostsPerBucket fill one line of the processor's cache.
	ghostsPerBucket = 16
)

// line describes one place on a cache disk.
type line struct {
	number int64 // of the volume's line that it holds, or noLine
	sums   [blocksPerLine]uint32
	// valid has a bit for each block that may be served, and voided for each that has
	// changed since the fill in flight began.
	valid, voided uint16
	// fills counts the times that the place was written, so a hit can tell that it was overtaken.
	fills               uint16
	filling, referenced bool
}

// area is one disk's lines, replaced by the CLOCK rule.
type area struct {
	Disk
	pages           []*[linesPerPage]line
	count, occupied int64 // places that were ever used, and that hold a line
	hand            int64
	admitted        int64
}

func (a *area) at(index int64) *line { return &a.pages[index/linesPerPage][index%linesPerPage] }

// grow adds an empty place.
func (a *area) grow() (index int64) {
	if a.count%linesPerPage == 0 {
		a.pages = append(a.pages, new([linesPerPage]line))
	}
	a.at(a.count).number = noLine
	a.count++
	return a.count - 1
}

// victim returns a place that is unused, or has had no hit since the hand last passed.
func (a *area) victim() (index int64, ok bool) {
	if a.count < a.Lines {
		return a.grow(), true
	}
	for range min(2*a.count, maxSweep) {
		index, a.hand = a.hand, (a.hand+1)%a.count
		l := a.at(index)
		if !l.filling && (!l.referenced || l.valid == 0) {
			return index, true
		}
		l.referenced = false
	}
	return 0, false
}

// place holds no pointer, so the garbage collector does not scan the map.
type place struct {
	area  uint8
	index uint32
}

// lineTable finds the volume's lines on the cache disks.
type lineTable struct {
	areas  []*area
	places map[int64]place
}

func newLineTable(disks []Disk) lineTable {
	t := lineTable{places: map[int64]place{}}
	for _, disk := range disks {
		t.areas = append(t.areas, &area{Disk: disk})
	}
	return t
}

func (t *lineTable) capacity() (lines int64) {
	for _, a := range t.areas {
		lines += a.Lines
	}
	return lines
}

// find returns nil for a line that is not cached. One on a troubled disk is forgotten here.
func (t *lineTable) find(number int64) (*line, place) {
	p, ok := t.places[number]
	if !ok {
		return nil, p
	}
	if a := t.areas[p.area]; a.Drive.Sound() {
		return a.at(int64(p.index)), p
	}
	t.vacate(p)
	return nil, p
}

// locate says where a place lies.
func (t *lineTable) locate(p place) (disk Disk, diskOffset int64) {
	disk = t.areas[p.area].Disk
	return disk, disk.LinesOffset + int64(p.index)*lineBytes
}

// add gives a line a place, or returns nil. Disks take turns in proportion to their size.
func (t *lineTable) add(number int64) (*line, place) {
	var chosen *area
	var p place
	for i, a := range t.areas {
		if a.Lines > 0 && a.Drive.Sound() && (chosen == nil || a.turnover() < chosen.turnover()) {
			chosen, p.area = a, uint8(i)
		}
	}
	if chosen == nil {
		return nil, p
	}
	index, ok := chosen.victim()
	if !ok {
		return nil, p
	}
	p.index = uint32(index)
	t.vacate(p)
	return t.occupy(p, number), p
}

func (a *area) turnover() float64 { return float64(a.admitted) / float64(a.Lines) }

func (t *lineTable) occupy(p place, number int64) *line {
	a := t.areas[p.area]
	l := a.at(int64(p.index))
	l.number, t.places[number] = number, p
	a.occupied++
	a.admitted++
	return l
}

func (t *lineTable) vacate(p place) {
	a := t.areas[p.area]
	if l := a.at(int64(p.index)); l.number != noLine {
		delete(t.places, l.number)
		l.number, l.valid, l.referenced = noLine, 0, false
		a.occupied--
	}
}

// ghostTable remembers lines that missed once, about as many as the cache holds. With one
// place for each hash, two lines that are read in turn would keep each other out for ever.
// So a hash leads to a bucket, which forgets its oldest.
type ghostTable struct {
	capacityLines int64
	buckets       [][ghostsPerBucket]uint32 // fingerprints, newest first
}

// missedBefore records a miss, and reports whether the line's last one is remembered.
func (g *ghostTable) missedBefore(number int64) bool {
	if g.buckets == nil {
		g.buckets = make([][ghostsPerBucket]uint32, 2*g.capacityLines/ghostsPerBucket+1)
	}
	hash := uint64(number+1) * 0x9e3779b97f4a7c15 // Fibonacci hashing
	bucket := g.buckets[(hash>>32)*uint64(len(g.buckets))>>32][:]
	fingerprint := uint32(hash)
	if slices.Contains(bucket, fingerprint) {
		return true
	}
	copy(bucket[1:], bucket)
	bucket[0] = fingerprint
	return false
}
