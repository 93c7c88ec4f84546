package hint

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"ssrd/nbd"
)

const (
	defaultMaxWindowBytes = 1 << 30
	maxWindowReads        = 16384
	// maxHintBytes of one read are hinted. The rest is sequential, which servers
	// notice for themselves.
	maxHintBytes = 8 << 20
	// slackReads is how far a read may be from its place in the list.
	slackReads = 64
)

// Range is one coming read. It may be read in several parts.
type Range struct{ Offset, Length int64 }

func (r Range) contains(offset int64) bool { return offset >= r.Offset && offset-r.Offset < r.Length }

// Config is optional throughout.
type Config struct {
	// Refill returns some of the reads that follow after, in order. It runs inside
	// ReadAt or Expect, and must not call the Reader.
	//
	// When the list runs out, after is its last entry, and returning nothing ends
	// the list. When a read is not on the list, departed is set and after is that
	// read; the result replaces the list, unless it is empty.
	Refill func(after Range, departed bool) []Range
	// MaxWindowBytes caps how much is hinted and not yet read. Default 1 GiB.
	MaxWindowBytes int64
}

// Stats tells how hinting has fared.
type Stats struct {
	WindowBytes int64 // the size that the next window may have
	Windows     int   // sent so far
	LostWindows int   // given up, because their reads were slow
	Departures  int   // reads that were not on the list
}

// Reader reads from a client and sends hints ahead. It is safe for concurrent
// use, and needs no closing.
type Reader struct {
	client  *nbd.Client
	refill  func(after Range, departed bool) []Range
	sending sync.WaitGroup // the last window's calls

	mu       sync.Mutex
	list     []Range
	complete bool // Refill has no more
	// Places in list. Entries before fresh came with an earlier window, and a read
	// at or past trigger sends the next one.
	next, fresh, trigger, hinted int
	window                       window
	filled                       bool // the current window reached its size
	stats                        Stats
}

// NewReader returns a Reader with an empty list. If the server does not take
// hints, it only reads.
func NewReader(client *nbd.Client, config Config) *Reader {
	if config.MaxWindowBytes <= 0 {
		config.MaxWindowBytes = defaultMaxWindowBytes
	}
	return &Reader{client: client, refill: config.Refill, window: newWindow(config.MaxWindowBytes)}
}

// Expect replaces the list with a copy of reads, and starts hinting.
func (r *Reader) Expect(reads []Range) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.replaceList(reads)
}

// Stats returns the counters.
func (r *Reader) Stats() Stats {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stats.WindowBytes = r.window.sizeBytes
	return r.stats
}

// ReadAt implements io.ReaderAt.
func (r *Reader) ReadAt(p []byte, offset int64) (int, error) {
	windowNumber := r.advance(Range{offset, int64(len(p))})
	started := time.Now()
	n, err := r.client.ReadAt(p, offset)
	latency := time.Since(started)

	r.mu.Lock()
	defer r.mu.Unlock()
	if windowNumber > 0 && windowNumber == r.stats.Windows && n > 0 && r.window.observe(latency, n) {
		// What the server still holds costs it nothing to hear of again.
		r.stats.LostWindows++
		r.window.shrink()
		r.hinted = r.next
		r.sendWindow()
	}
	return n, err
}

// advance moves along the list. It returns the number of the window on which
// the read's time is evidence, or 0.
func (r *Reader) advance(read Range) (windowNumber int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	place, listed := r.find(read.Offset)
	if !listed {
		r.depart(read)
		return 0
	}
	if place < r.next {
		return 0
	}
	r.next = place + 1
	switch {
	case place >= r.trigger && (r.hinted < len(r.list) || !r.complete):
		if r.filled {
			r.window.grow()
		}
		r.sendWindow()
	case place >= r.fresh && place < r.hinted:
		return r.stats.Windows
	}
	return 0
}

// find prefers the expected entry, then the one being read, then any near by.
func (r *Reader) find(offset int64) (place int, listed bool) {
	for distance := range slackReads {
		for _, place := range [2]int{r.next + distance, r.next - 1 - distance} {
			if place >= 0 && place < len(r.list) && r.list[place].contains(offset) {
				return place, true
			}
		}
	}
	return 0, false
}

func (r *Reader) depart(read Range) {
	r.stats.Departures++
	if r.refill == nil {
		return
	}
	if reads := r.refill(read, true); len(reads) > 0 {
		if r.next < r.hinted/2 { // Most of the window was fetched for nothing.
			r.window.shrink()
		}
		r.replaceList(reads)
	}
}

func (r *Reader) replaceList(reads []Range) {
	r.list, r.complete = slices.Clone(reads), false
	r.next, r.hinted = 0, 0
	r.sendWindow()
}

// sendWindow hints until a window's worth is hinted and not yet read.
func (r *Reader) sendWindow() {
	past := max(0, r.next-slackReads)
	r.list, r.next = r.list[past:], r.next-past
	r.fresh = max(r.hinted-past, r.next)

	var totalBytes int64
	end := r.next
	for totalBytes < r.window.sizeBytes && end-r.next < maxWindowReads && r.hasEntry(end) {
		totalBytes += min(max(r.list[end].Length, 0), maxHintBytes)
		end++
	}
	r.hinted, r.filled = max(end, r.fresh), totalBytes >= r.window.sizeBytes
	// The next window goes out a little early, to overlap with the application's work.
	r.trigger = r.hinted - 1 - (r.hinted-r.next)/8
	r.window.open(r.hinted - r.fresh)
	if r.fresh < r.hinted && r.client.Info().CanCache {
		r.stats.Windows++
		r.send(coalesce(r.list[r.fresh:r.hinted], r.client.Info()))
	}
}

func (r *Reader) hasEntry(place int) bool {
	if place == len(r.list) && !r.complete {
		if r.refill != nil && place > 0 {
			r.list = append(r.list, r.refill(r.list[place-1], false)...)
		}
		r.complete = place == len(r.list)
	}
	return place < len(r.list)
}

// send ignores failures: a read will meet any that matter.
func (r *Reader) send(hints []Range) {
	r.sending.Wait()
	r.sending.Add(len(hints))
	done := nbd.CompletionFunc(func(error) { r.sending.Done() })
	calls := make([]nbd.Call, len(hints))
	for i, hint := range hints {
		calls[i] = nbd.Call{Command: nbd.CommandCache, Offset: hint.Offset, Length: hint.Length, Completion: done}
		r.client.Start(&calls[i])
	}
}

// coalesce returns what the server can be asked for: in range, aligned, sorted and merged.
func coalesce(reads []Range, info nbd.ExportInfo) (hints []Range) {
	mask := int64(info.MinBlockBytes - 1)
	byOffset := func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) }
	for _, read := range slices.SortedFunc(slices.Values(reads), byOffset) {
		if read.Offset < 0 || read.Offset >= info.SizeBytes || read.Length <= 0 {
			continue
		}
		start := read.Offset &^ mask
		end := (read.Offset + min(read.Length, maxHintBytes, info.SizeBytes-read.Offset) + mask) &^ mask
		if last := len(hints) - 1; last >= 0 && start <= hints[last].Offset+hints[last].Length {
			hints[last].Length = max(hints[last].Length, end-hints[last].Offset)
		} else {
			hints = append(hints, Range{start, end - start})
		}
	}
	return hints
}
