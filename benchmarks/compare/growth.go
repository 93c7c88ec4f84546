package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"ssrd/benchmarks/internal/launch"
	"ssrd/nbd"
)

const (
	growthVolumeBytes = 4 << 40
	growthDepth       = 32
)

// growthCase is a server and its load. The members are empty files in memory, so
// that the controller's own work is all that can grow.
type growthCase struct {
	streams    int // zero for random 4 KiB reads
	cacheBytes int64
	members    int
}

func growthSuite() suite {
	const small, large = 256 << 20, 8 << 30
	return suite{
		name: "growth", title: "Growth in streams, cache and members",
		columns: []string{"Time a request, µs", "Server CPU a request, µs", "Peak resident, MiB"},
		loads: func(b *bench) []load {
			return []load{
				{"64K streams", []contender{
					growthCase{100, small, 4}.on(b, "100 streams, 256M, 4 members"),
					growthCase{1000, small, 4}.on(b, "1,000 streams"),
					growthCase{100, large, 4}.on(b, "8G of cache"),
					growthCase{100, small, 40}.on(b, "40 members"),
				}},
				{"4K random", []contender{
					growthCase{0, small, 4}.on(b, "256M, 4 members"),
					growthCase{0, large, 4}.on(b, "8G of cache"),
					growthCase{0, small, 40}.on(b, "40 members"),
				}},
			}
		},
	}
}

func (g growthCase) on(b *bench, name string) contender {
	return b.withRig(name, func(r *rig) (values []float64, err error) {
		var disks []string
		for range g.members {
			disks = append(disks, r.Path())
			if err := launch.MakeSparse(disks[len(disks)-1], growthVolumeBytes/int64(g.members/2)+1<<30); err != nil {
				return nil, err
			}
		}
		target, err := r.SSRD(r.ssrd, disks, "--raid", "10", "--cache", fmt.Sprint(b.sized(g.cacheBytes)))
		if err != nil {
			return nil, err
		}
		client, err := nbd.Dial(r.ctx, target.URI())
		if err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, client.Close()) }()
		return g.measure(b, target, client)
	})
}

func (g growthCase) measure(b *bench, target *launch.Server, client *nbd.Client) ([]float64, error) {
	length, next := g.pattern()
	// Fill the cache and turn some of it over, so that every read evicts.
	if err := readAll(client, b.sized(g.cacheBytes+1<<30)/length, length, next); err != nil {
		return nil, err
	}
	requests := b.sized(256 << 10)
	began := time.Now()
	cpu, err := target.CPUDuring(func() error { return readAll(client, requests, length, next) })
	elapsed := time.Since(began)
	resident, residentErr := target.PeakResidentBytes()
	return []float64{microseconds(elapsed) / float64(requests), microseconds(cpu) / float64(requests), float64(resident >> 20)}, errors.Join(err, residentErr)
}

func (g growthCase) pattern() (length int64, next func() int64) {
	if g.streams == 0 {
		random := rand.New(rand.NewPCG(1, 1))
		return 4096, func() int64 { return random.Int64N(growthVolumeBytes/4096) * 4096 }
	}
	const streamLength = 64 << 10
	streams, issued := int64(g.streams), int64(-1)
	spacing := growthVolumeBytes / streams &^ (streamLength - 1)
	return streamLength, func() int64 {
		issued++
		return issued%streams*spacing + issued/streams*streamLength
	}
}

// readAll keeps growthDepth reads in flight until count are done.
func readAll(client *nbd.Client, count, length int64, next func() int64) (err error) {
	type answer struct {
		call *nbd.Call
		err  error
	}
	answers := make(chan answer, growthDepth)
	for range growthDepth {
		call := &nbd.Call{Command: nbd.CommandRead, Length: length, Buffers: [][]byte{make([]byte, length)}}
		call.Completion = nbd.CompletionFunc(func(err error) { answers <- answer{call, err} })
		answers <- answer{call: call}
	}
	for i := range count + growthDepth {
		answered := <-answers
		if answered.err != nil {
			err = answered.err
		}
		if i < count {
			answered.call.Offset = next()
			client.Start(answered.call)
		}
	}
	return err
}
