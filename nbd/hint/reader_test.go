package hint

import (
	"context"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"ssrd/internal/rig/bubble"
	"ssrd/nbd"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	pieceBytes = 4096
	seekTime   = 8 * time.Millisecond
)

// disk keeps hinted pieces until they are read, as far as it has room. Any
// other read takes a seek, in virtual time.
type disk struct {
	roomPieces int

	mu         sync.Mutex
	cached     map[int64]bool
	mostCached int
	hints      []Range
	misses     int
}

func (d *disk) Kick() {}

func (d *disk) Start(r *nbd.Request) {
	d.mu.Lock()
	defer d.mu.Unlock()
	piece := r.Offset / pieceBytes
	if r.Command == nbd.CommandCache {
		d.hints = append(d.hints, Range{r.Offset, r.Length})
		for ; piece*pieceBytes < r.Offset+r.Length && len(d.cached) < d.roomPieces; piece++ {
			d.cached[piece] = true
		}
		d.mostCached = max(d.mostCached, len(d.cached))
		r.Done(nil)
		return
	}
	r.Data[0] = byte(piece)
	if d.cached[piece] {
		delete(d.cached, piece)
		r.Done(nil)
		return
	}
	d.misses++
	time.AfterFunc(seekTime, func() { r.Done(nil) })
}

// oneConn is a listener with a single client.
type oneConn chan net.Conn

func (l oneConn) Addr() net.Addr { return &net.UnixAddr{} }
func (l oneConn) Close() error   { return nil }

func (l oneConn) Accept() (net.Conn, error) {
	if conn, ok := <-l; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// withDisk runs test in virtual time, and returns the disk for inspection.
func withDisk(t *testing.T, roomPieces int, test func(t *testing.T, client *nbd.Client)) *disk {
	d := &disk{roomPieces: roomPieces, cached: map[int64]bool{}}
	bubble.Test(t, func(t *testing.T) {
		server, err := nbd.NewServer(d, nbd.ServerConfig{SizeBytes: 1 << 30})
		must(t, err)
		ours, theirs := net.Pipe()
		listener := make(oneConn, 1)
		listener <- theirs
		close(listener)
		_ = server.Serve(listener)
		client, err := nbd.NewClient(t.Context(), ours, "", nil)
		must(t, err)
		defer func() { must(t, server.Shutdown(context.Background())) }()
		defer func() { must(t, client.Close()) }()
		test(t, client)
	})
	return d
}

func shuffled(count int) []Range {
	var reads []Range
	for _, piece := range rand.New(rand.NewPCG(1, 0)).Perm(count) {
		reads = append(reads, Range{int64(piece) * pieceBytes, pieceBytes})
	}
	return reads
}

func readAll(t *testing.T, r *Reader, reads []Range) {
	t.Helper()
	p := make([]byte, pieceBytes)
	for _, read := range reads {
		if n, err := r.ReadAt(p, read.Offset); n != pieceBytes || err != nil || p[0] != byte(read.Offset/pieceBytes) {
			t.Fatalf("read at %d: %d bytes, %v", read.Offset, n, err)
		}
	}
}

func TestEachReadIsHintedOnceAndInTime(t *testing.T) {
	reads := shuffled(1000)
	d := withDisk(t, 1000, func(t *testing.T, client *nbd.Client) {
		r := NewReader(client, Config{MaxWindowBytes: 100 * pieceBytes})
		r.Expect(reads)
		readAll(t, r, reads)
	})
	var hintedBytes int64
	for _, hint := range d.hints {
		hintedBytes += hint.Length
	}
	// The read that sends a window is itself still cached.
	if d.misses != 0 || hintedBytes != 1000*pieceBytes || d.mostCached > 101 {
		t.Errorf("%d misses, %d bytes hinted, at most %d pieces at once", d.misses, hintedBytes, d.mostCached)
	}
}

func TestRefillExtendsAndReplacesTheList(t *testing.T) {
	reads := shuffled(1000)
	var ends int
	refill := func(after Range, _ bool) []Range {
		rest := reads[slices.Index(reads, after)+1:]
		if len(rest) == 0 {
			ends++
		}
		return rest[:min(len(rest), 7)]
	}
	d := withDisk(t, 1000, func(t *testing.T, client *nbd.Client) {
		r := NewReader(client, Config{Refill: refill, MaxWindowBytes: 50 * pieceBytes})
		readAll(t, r, reads[:200])
		readAll(t, r, reads[600:])
		if stats := r.Stats(); stats.Departures != 2 {
			t.Errorf("stats are %+v", stats)
		}
	})
	if d.misses > 2 || ends != 1 {
		t.Errorf("%d misses; Refill was asked %d times past the end", d.misses, ends)
	}
}

func TestSmallDeviationsKeepTheList(t *testing.T) {
	reads := shuffled(300)
	d := withDisk(t, 1000, func(t *testing.T, client *nbd.Client) {
		r := NewReader(client, Config{MaxWindowBytes: 100 * pieceBytes})
		r.Expect(reads)
		stray := []Range{{Offset: 1 << 29}}
		readAll(t, r, slices.Concat(reads[:10], reads[20:30], reads[10:20], stray, reads[50:]))
		if stats := r.Stats(); stats.Departures != 1 {
			t.Errorf("stats are %+v", stats)
		}
	})
	if d.misses != 1 {
		t.Errorf("%d misses", d.misses)
	}
}

func TestWindowShrinksToFitASmallCache(t *testing.T) {
	reads := shuffled(3000)
	d := withDisk(t, 600, func(t *testing.T, client *nbd.Client) {
		r := NewReader(client, Config{MaxWindowBytes: 2048 * pieceBytes})
		r.Expect(reads)
		readAll(t, r, reads)
		if stats := r.Stats(); stats.LostWindows == 0 {
			t.Errorf("stats are %+v", stats)
		}
	})
	// A fixed window would miss seven reads in ten.
	if d.misses > len(reads)/3 {
		t.Errorf("%d misses", d.misses)
	}
}

func TestWindowGrowsByStepsAndHalves(t *testing.T) {
	const quick = 50 * time.Microsecond
	w := newWindow(64 << 20)
	var sizesMiB []int64
	for _, step := range []func(){func() {}, w.grow, w.grow, w.grow, w.shrink, w.shrink, w.grow} {
		step()
		sizesMiB = append(sizesMiB, w.sizeBytes>>20)
	}
	if !slices.Equal(sizesMiB, []int64{32, 48, 64, 64, 32, 16, 18}) {
		t.Errorf("sizes are %v", sizesMiB)
	}

	missesUntilLost := func(quickReads int) (misses int) {
		w.open(2048)
		for range quickReads {
			w.observe(quick, pieceBytes)
		}
		for !w.observe(seekTime, pieceBytes) {
			misses++
		}
		return misses
	}
	if during, after := missesUntilLost(1), missesUntilLost(settledStreak); during != 256 || after != 48 {
		t.Errorf("%d misses are borne during a sweep, and %d after it", during, after)
	}
}

func TestHintsSuitTheServer(t *testing.T) {
	const size = 1 << 30
	got := coalesce([]Range{
		{size - 10, math.MaxInt64}, {1000, 100}, {-1, 10}, {size, 1}, {5000, 0}, {5000, -9}, {1536, 512}, {1024, 1}, {1 << 20, 1 << 29},
	}, nbd.ExportInfo{SizeBytes: size, MinBlockBytes: 512})
	if want := []Range{{512, 1536}, {1 << 20, maxHintBytes}, {size - 512, 512}}; !slices.Equal(got, want) {
		t.Errorf("hints are %v", got)
	}
}
