package export

import (
	"context"
	"net"
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"ssrd/array"
	"ssrd/internal/daemon/unixsocket"
	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
	"ssrd/raid"
)

const sizeBytes = 16 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newBackend(t *testing.T) *Backend {
	t.Chdir(t.TempDir())
	a, err := array.Open(raid.Config{Disks: []string{"a.img", "b.img"}, Level: raid.Level0, SizeBytes: sizeBytes}, array.Options{CacheBytes: 1 << 20})
	must(t, err)
	t.Cleanup(func() { must(t, a.Close()) })
	return New(a, a.Volume().Extents, nil)
}

func connect(t *testing.T, backend nbd.Backend) *nbd.Client {
	server, err := nbd.NewServer(backend, nbd.ServerConfig{SizeBytes: sizeBytes})
	must(t, err)
	listener, err := unixsocket.Listen("s")
	must(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { must(t, server.Shutdown(context.Background())) })
	connection, err := net.Dial("unix", "s")
	must(t, err)
	client, err := nbd.NewClient(t.Context(), connection, "", nil)
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// watched counts what each Start allocates, which for a hit is the whole request.
type watched struct {
	*Backend
	queries, allocating atomic.Int64
}

func (w *watched) Start(r *nbd.Request) {
	if r.Command == nbd.CommandBlockStatus {
		defer w.queries.Add(1)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	w.Backend.Start(r)
	runtime.ReadMemStats(&after)
	if after.Mallocs > before.Mallocs {
		w.allocating.Add(1)
	}
}

func TestHitsAllocateNothing(t *testing.T) {
	const reads = 200
	backend := &watched{Backend: newBackend(t)}
	client := connect(t, backend)
	for range reads {
		_, err := client.ReadAt(make([]byte, 4096), 0)
		must(t, err)
	}
	// The first read misses, other goroutines allocate now and then, and under the race
	// detector sync.Pool drops a quarter of what it is given.
	if count := backend.allocating.Load(); count > reads/2 {
		t.Errorf("%d of %d reads allocated", count, reads)
	}
}

func TestSlowBlockStatusNeitherBlocksReadsNorMultiplies(t *testing.T) {
	const queries = 5 * maxMapWorkers
	backend := &watched{Backend: newBackend(t)}
	release := make(chan struct{})
	backend.mapper.extents = func(_, length int64) ([]blockdev.Extent, error) {
		<-release
		return []blockdev.Extent{{Length: length, Hole: true}}, nil
	}
	client := connect(t, backend)
	var holes atomic.Int64
	var group errgroup.Group
	for range queries {
		group.Go(func() error {
			extents, err := client.BlockStatus(0, sizeBytes)
			if len(extents) == 1 && extents[0].Hole {
				holes.Add(1)
			}
			return err
		})
	}
	for allWaiting := false; !allWaiting; {
		allWaiting = backend.queries.Load() == queries
		_, err := client.ReadAt(make([]byte, 512), 0)
		must(t, err)
	}
	backend.mapper.mu.Lock()
	workers := backend.mapper.workers
	backend.mapper.mu.Unlock()
	close(release)
	must(t, group.Wait())
	if workers != maxMapWorkers || holes.Load() != queries {
		t.Errorf("%d workers found %d holes", workers, holes.Load())
	}
}
