package e2e

import (
	"bytes"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"ssrd/internal/rig/linearizable"
	"ssrd/nbd"
)

const (
	pageBytes    = 4096
	historyPages = 1024
	// longPages is more than the log of the smallest cache disks takes in one write.
	longPages = 48
)

// history is what clients on several connections asked for and got, across restarts.
type history struct {
	*sandbox
	random *rand.Rand
	ticks  atomic.Int64
	// failures counts the clients of the latest load that have met an error.
	failures atomic.Int64

	mu         sync.Mutex
	operations []porcupine.Operation
}

// access makes one request. A write that got no answer may take effect at any later time, or never.
func (h *history) access(client *nbd.Client, random *rand.Rand, write bool) (err error) {
	count := 1 + random.Int64N(3)
	if random.IntN(16) == 0 {
		count = longPages
	}
	// Half of the requests meet in a few pages. The rest keep those out of the memory cache.
	first := random.Int64N([]int64{16, historyPages - count}[random.IntN(2)])
	data := bytes.Repeat([]byte{byte(random.IntN(256) * min(1, random.IntN(16)))}, int(count)*pageBytes)
	call := h.ticks.Add(1)
	switch {
	case !write:
		_, err = client.ReadAt(data, first*pageBytes)
	case data[0] == 0:
		err = client.WriteZeroes(first*pageBytes, count*pageBytes)
	default:
		_, err = client.WriteAt(data, first*pageBytes)
	}
	returned := h.ticks.Add(1)
	if err != nil && !write {
		return err
	} else if err != nil {
		returned = math.MaxInt64
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := range count {
		page := data[i*pageBytes:][:pageBytes]
		if bytes.Count(page, page[:1]) != pageBytes {
			h.Errorf("page %d is torn", first+i)
		}
		h.operations = append(h.operations, porcupine.Operation{Input: linearizable.Access{Page: first + i, Write: write, Value: page[0]}, Call: call, Return: returned})
	}
	return err
}

// load runs three writers and four readers until the server goes.
func (h *history) load() (clients *sync.WaitGroup) {
	clients = new(sync.WaitGroup)
	h.failures.Store(0)
	for i := range 7 {
		client, random := h.dial(), rand.New(rand.NewPCG(h.random.Uint64(), 0))
		clients.Go(func() {
			for h.access(client, random, i < 3) == nil {
			}
			h.failures.Add(1)
		})
	}
	return clients
}

func (h *history) awaitRequests(count int64) {
	h.Helper()
	goal := h.ticks.Load() + 2*count
	h.until("more requests are answered", func() bool { return h.ticks.Load() >= goal })
}

func TestLinearizableWithWriteBack(t *testing.T) {
	s := newSandbox(t, "nbdkit")
	seed := rand.Uint64()
	t.Log("seed", seed)
	h := &history{sandbox: s, random: rand.New(rand.NewPCG(seed, 0))}
	// Slow members keep misses, drains and bypassing writes in flight together.
	s.serveRemote("a", "--filter=delay", "rdelay=1ms", "wdelay=2ms")
	s.serveRemote("b", "--filter=delay", "rdelay=3ms", "wdelay=1ms")
	s.run("truncate -s 4M x.img y.img")
	flags := "--raid 10 --size 16M --assume-clean --disks " + remoteURI("a") + "," + remoteURI("b") + writeBack + smallCache
	uncache := func(server *process) {
		s.run("ssrd uncache")
		h.awaitRequests(300)
		server.kill()
	}
	for _, end := range []func(*process){(*process).kill, (*process).stop, uncache, (*process).kill} {
		server, clients := s.serve(flags), h.load()
		h.awaitRequests(1500)
		s.until("requests have taken every path", func() bool {
			status := s.cacheStatus()
			return status.Reads.Hits > 0 && status.Log.DrainedBytes > 0 && status.Log.BypassedBytes > 0
		})
		if failed := h.failures.Load(); failed > 0 {
			t.Fatalf("%d requests failed while the server ran", failed)
		}
		end(server)
		clients.Wait()
	}
	if !linearizable.Check(h.operations, historyPages) {
		t.Fatalf("the history of %d page accesses is not linearizable", len(h.operations))
	}
	t.Log(len(h.operations), "page accesses")
}
