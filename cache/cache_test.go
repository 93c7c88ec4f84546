package cache

import (
	"encoding/binary"
	"testing"

	"pgregory.net/rapid"
)

type failer interface {
	Fatalf(format string, args ...any)
}

func open(t failer, config Config) *Cache {
	c, err := New(config)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return c
}

func fill(t failer, c *Cache, firstPage int64, count int, kind Kind) {
	frames := make([]Frame, count)
	if !c.Insert(firstPage, frames, kind, Owner(kind)) {
		t.Fatalf("no room for %d pages at %d", count, firstPage)
	}
	c.Unpin(frames)
}

func cached(c *Cache, firstPage int64, count int) (present int) {
	frames := make([]Frame, count)
	c.Find(firstPage, frames)
	for _, frame := range frames {
		if frame != NoFrame {
			present++
		}
	}
	return present
}

func TestScanEvictsOnlyItself(t *testing.T) {
	c := open(t, Config{Pages: 256, AddressesOnly: true})
	fill(t, c, 0, 128, Buffered)
	fill(t, c, 1000, 64, Unread)
	for page := int64(10000); page < 20000; page += 16 {
		fill(t, c, page, 16, Unread)
		c.Touch(page, 16, true)
	}
	if random, unread := cached(c, 0, 128), cached(c, 1000, 64); random != 128 || unread != 64 {
		t.Fatalf("%d of 128 random and %d of 64 unread pages are left", random, unread)
	}
}

func TestLentPagesDoNotTurnAScanOnTheBufferCache(t *testing.T) {
	c := open(t, Config{Pages: 256, AddressesOnly: true})
	fill(t, c, 0, 128, Buffered)
	fill(t, c, 1000, 64, Spent)
	lent := make([]Frame, 64)
	c.Find(1000, lent)
	c.Pin(lent)
	c.MarkLent(lent)
	for page := int64(10000); page < 20000; page += 16 {
		fill(t, c, page, 16, Spent)
	}
	if left := cached(c, 0, 128); left != 128 {
		t.Fatalf("%d of 128 random pages are left", left)
	}
}

func TestBufferCacheIsLRUAndALonePageCostsOneFrame(t *testing.T) {
	c := open(t, Config{Pages: 3, AddressesOnly: true})
	for _, page := range []int64{100, 200, 300} {
		fill(t, c, page, 1, Buffered)
	}
	c.Touch(100, 1, false)
	fill(t, c, 400, 1, Buffered)
	if cached(c, 200, 1) != 0 || cached(c, 0, 500) != 3 || c.Usage() != (Usage{Buffered: 3, Reused: 1}) {
		t.Fatalf("page 200 alone should have gone: %+v", c.Usage())
	}
}

func TestUnreadPagesGoOnlyWhenStale(t *testing.T) {
	wasted := 0
	c := open(t, Config{Pages: 64, AddressesOnly: true, OnWaste: func(Owner) { wasted++ }})
	fill(t, c, 0, 16, Unread)
	for page := int64(100); page < 164; page++ {
		fill(t, c, page, 1, Buffered)
	}
	if c.TrimUnread(0) || wasted != 0 {
		t.Fatal("fresh prefetch was dropped")
	}
	fill(t, c, 500, 1, Buffered)
	if !c.TrimUnread(0) || wasted != 16 {
		t.Fatalf("after a turnover, %d pages count as wasted, not 16", wasted)
	}
}

func TestFixedSplit(t *testing.T) {
	c := open(t, Config{Pages: 128, PrefetchPages: 32, AddressesOnly: true})
	for page := int64(0); page < 1024; page += 16 {
		fill(t, c, page, 16, Buffered)
		fill(t, c, 4096+page, 16, Spent)
	}
	if got := c.Usage(); got != (Usage{Buffered: 96, Spent: 32}) {
		t.Fatalf("%+v", got)
	}
}

func TestSetAsideReplacesStuckFrames(t *testing.T) {
	c := open(t, Config{Pages: 4, ReservePages: 2, AddressesOnly: true})
	if !c.Insert(0, make([]Frame, 4), Buffered, 0) || c.Insert(100, make([]Frame, 1), Buffered, 0) {
		t.Fatal("exactly four frames should fit")
	}
	c.SetAside(4)
	if c.Insert(100, make([]Frame, 3), Buffered, 0) || !c.Insert(100, make([]Frame, 2), Buffered, 0) {
		t.Fatal("exactly the reserve should fit")
	}
}

// machine stamps each frame with a number of its own, to see frames mixed up.
type machine struct {
	cache  *Cache
	pages  int
	stamps map[int64]uint64 // of the pages that may be cached
	pinned map[Frame]uint64
	next   uint64
}

const machineSpan = 200

func (m *machine) stamp(frame Frame) uint64 {
	return binary.LittleEndian.Uint64(m.cache.Bytes(frame, 1))
}

func drawPages(t *rapid.T) (first, count int64) {
	return rapid.Int64Range(0, machineSpan/2).Draw(t, "first"), rapid.Int64Range(0, machineSpan/2).Draw(t, "count")
}

func (m *machine) insert(t *rapid.T) {
	first, count := drawPages(t)
	if count %= 20; cached(m.cache, first, int(count)) > 0 {
		return
	}
	frames := make([]Frame, count)
	fits := m.cache.Insert(first, frames, Kind(rapid.IntRange(0, kinds-1).Draw(t, "kind")), 1)
	if fits != (len(frames)+len(m.pinned) <= m.pages) {
		t.Fatalf("Insert of %d with %d pinned: %v", len(frames), len(m.pinned), fits)
	}
	for i := 0; fits && i < len(frames); i++ {
		m.next++
		binary.LittleEndian.PutUint64(m.cache.Bytes(frames[i], 1), m.next)
		m.stamps[first+int64(i)], m.pinned[frames[i]] = m.next, m.next
	}
}

func (m *machine) unpin(t *rapid.T) {
	keepEvery := Frame(rapid.IntRange(2, 50).Draw(t, "keep"))
	for frame := range Frame(m.pages + 1) {
		if _, ok := m.pinned[frame]; ok && frame%keepEvery != 0 {
			m.cache.Unpin([]Frame{frame})
			delete(m.pinned, frame)
		}
	}
}

func (m *machine) invalidate(t *rapid.T) {
	first, count := drawPages(t)
	m.cache.Invalidate(first, count)
	for page := range count {
		delete(m.stamps, first+page)
	}
}

func (m *machine) check(t *rapid.T) {
	frames := make([]Frame, machineSpan)
	m.cache.Find(0, frames)
	for page, frame := range frames {
		if frame != NoFrame && m.stamp(frame) != m.stamps[int64(page)] {
			t.Fatalf("page %d holds %d, not %d", page, m.stamp(frame), m.stamps[int64(page)])
		}
	}
	for frame, want := range m.pinned {
		if m.stamp(frame) != want {
			t.Fatalf("pinned frame %d was reused", frame)
		}
	}
	if u := m.cache.Usage(); u.Buffered+u.Unread+u.Spent != cached(m.cache, 0, machineSpan) || u.Reused > u.Buffered {
		t.Fatalf("%+v does not match the content", u)
	}
}

func TestRandomOperations(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := machine{pages: rapid.IntRange(1, 80).Draw(t, "pages"), stamps: map[int64]uint64{}, pinned: map[Frame]uint64{}}
		m.cache = open(t, Config{Pages: m.pages, PrefetchPages: rapid.IntRange(0, m.pages-1).Draw(t, "split")})
		t.Repeat(map[string]func(*rapid.T){
			"insert": m.insert, "unpin": m.unpin, "invalidate": m.invalidate, "": m.check,
			"abandon": func(t *rapid.T) { m.cache.Abandon(drawPages(t)) },
			"touch": func(t *rapid.T) {
				first, count := drawPages(t)
				m.cache.Touch(first, count, rapid.Bool().Draw(t, "scan"))
			},
		})
		if err := m.cache.Close(); err != nil {
			t.Fatal(err)
		}
	})
}
