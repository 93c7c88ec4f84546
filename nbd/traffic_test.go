package nbd

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

var seed = flag.Uint64("seed", 1, "of the random tests")

func TestRandomTrafficMatchesAByteSlice(t *testing.T) {
	t.Logf("seed %d", *seed)
	const workers, regionBytes = 12, 256 << 10
	eachNetwork(t, func(t *testing.T, network string) {
		for _, poolBytes := range []int{0, 192 << 10} {
			m := newMemory(workers * regionBytes)
			m.setIntercept(func(r *Request) bool {
				later := r.Offset/512%2 == 0
				if later {
					go m.serve(r)
				}
				return later
			})
			s := startServer(t, network, m, ServerConfig{Limits: Limits{PoolBytes: poolBytes}})
			clients, model := []*Client{s.client(), s.client()}, m.bytes()
			var group sync.WaitGroup
			for i := range workers {
				group.Go(func() {
					random := rand.New(rand.NewPCG(*seed, uint64(i)))
					if err := exercise(clients[i%2], random, model[i*regionBytes:][:regionBytes], int64(i*regionBytes)); err != nil {
						t.Error(err)
					}
				})
			}
			group.Wait()
			if !bytes.Equal(m.bytes(), model) {
				t.Error("the export differs from the model")
			}
		}
	})
}

// exercise does random things to the part of an export that model mirrors.
func exercise(client *Client, random *rand.Rand, model []byte, base int64) error {
	for range 50 {
		sectors := 1 + random.IntN(1+(len(model)/512-1)>>random.IntN(9))
		start := 512 * random.IntN(len(model)/512-sectors+1)
		region := model[start:][:512*sectors]
		data, cut := make([]byte, len(region)), random.IntN(len(region))
		call := Call{Offset: base + int64(start), Length: int64(len(region)), Buffers: [][]byte{data[:cut], nil, data[cut:]}}
		switch random.IntN(8) {
		case 0:
			call.Command = CommandWriteZeroes
		case 1, 2, 3:
			call.Command = CommandWrite
			copy(data, randomBytes(byte(random.Uint32()), len(data)))
		}
		if err := client.Do(&call); err != nil {
			return err
		}
		if call.Command != CommandRead {
			copy(region, data)
		} else if !bytes.Equal(data, region) {
			return fmt.Errorf("wrong data in %d bytes at %d", call.Length, call.Offset)
		}
	}
	return nil
}

type instant struct{}

func (instant) Start(r *Request) { r.Done(nil) }
func (instant) Kick()            {}

func TestRequestsDoNotAllocate(t *testing.T) {
	const depth = 32
	for _, network := range []string{"unix", "tcp"} {
		p := startServer(t, network, instant{}, ServerConfig{SizeBytes: 4096}).transmitting(false)
		pair := requestHeader{command: CommandRead, length: 4096}.appendTo(nil)
		pair = append(requestHeader{command: CommandWrite, length: 512}.appendTo(pair), make([]byte, 512)...)
		requests, replies := bytes.Repeat(pair, depth), make([]byte, depth*(4096+2*simpleReplyBytes))
		allocations := testing.AllocsPerRun(100, func() {
			p.write(requests)
			_, err := io.ReadFull(p.Conn, replies)
			must(t, err)
		})
		if allocations > 0 {
			t.Errorf("%s: %v allocations for each batch", network, allocations)
		}
	}
}

// A client that always has replies yet to read makes the server gather requests.
func TestPacedSocketServesAClientThatIsBehind(t *testing.T) {
	const depth, count = 16, 2000
	m := newMemory(count)
	want := m.bytes()
	p := startServer(t, "unix", m, ServerConfig{}).transmitting(false)
	for i := range uint64(count + depth) {
		if i < count {
			p.send(requestHeader{command: CommandRead, cookie: i, offset: i, length: 1})
		}
		if i >= depth {
			if r := p.receive(1); r.cookie != i-depth || r.data[0] != want[r.cookie] {
				t.Fatalf("reply %d is %+v", i-depth, r)
			}
		}
	}
}

func TestPoolLendsTheLowestRunThatFits(t *testing.T) {
	t.Logf("seed %d", *seed)
	const pages = 300
	p, err := newPool(pages * pageBytes)
	must(t, err)
	defer p.close()
	random, model := rand.New(rand.NewPCG(*seed, 0)), make([]byte, pages)
	var leases []lease
	for range 20_000 {
		if len(leases) > 0 && random.IntN(5) < 2 {
			i := random.IntN(len(leases))
			clear(model[leases[i].firstPage:][:leases[i].pages])
			leases[i].release()
			leases = slices.Delete(leases, i, i+1)
			continue
		}
		count := 1 + random.IntN(1<<random.IntN(9))
		want := bytes.Index(model, make([]byte, count))
		got, ok := p.take(count*pageBytes - random.IntN(pageBytes))
		if ok != (want >= 0) || ok && (int(got.firstPage) != want || int(got.pages) != count) {
			t.Fatalf("asked for %d pages and got %d at %d; want them at %d", count, got.pages, got.firstPage, want)
		}
		if ok {
			copy(model[want:], bytes.Repeat([]byte{1}, count))
			leases = append(leases, got)
		}
	}
}
