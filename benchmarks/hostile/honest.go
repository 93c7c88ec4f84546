package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"ssrd/nbd"
)

// probes are what the honest client does in each round.
var probes = []struct {
	name        string
	write       bool
	lengthBytes int
	repeats     int
}{
	{"32M write", true, nbd.MaxPayloadBytes, 1},
	{"32M read", false, nbd.MaxPayloadBytes, 1},
	{"1M read", false, 1 << 20, 8},
	{"4K read", false, 4096, 64},
}

// connectClient returns a client whose calls fail when ctx ends.
func connectClient(ctx context.Context, uri string) (*nbd.Client, error) {
	client, err := nbd.Dial(ctx, uri)
	if err == nil {
		context.AfterFunc(ctx, func() { client.Abort(ctx.Err()) })
	}
	return client, err
}

// fillCache reads scattered pieces, which a cache keeps, so that all its memory is resident.
func fillCache(ctx context.Context, uri string) error {
	client, err := connectClient(ctx, uri)
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	piece := make([]byte, 256<<10)
	for _, i := range rand.New(rand.NewPCG(1, 0)).Perm(int(client.Info().SizeBytes) / len(piece)) {
		if _, err := client.ReadAt(piece, int64(i*len(piece))); err != nil {
			return err
		}
	}
	return nil
}

// behave connects, checks its data for a while, and returns each probe's median
// and worst time.
func behave(ctx context.Context, uri string, duration time.Duration) (results []string, err error) {
	client, err := connectClient(ctx, uri)
	if err != nil {
		return nil, err
	}
	defer func() { _ = client.Close() }()
	source := rand.NewChaCha8([32]byte{})
	content, scratch := make([]byte, nbd.MaxPayloadBytes), make([]byte, nbd.MaxPayloadBytes)
	times := make([][]time.Duration, len(probes))
	for end := time.Now().Add(duration); times[0] == nil || time.Now().Before(end); {
		_, _ = source.Read(content)
		for i, probe := range probes {
			for range probe.repeats {
				offset := probe.lengthBytes * rand.New(source).IntN(len(content)/probe.lengthBytes)
				took, err := timeRequest(client, probe.write, content[offset:][:probe.lengthBytes], scratch, int64(offset))
				if err != nil {
					return nil, fmt.Errorf("honest %s: %w", probe.name, err)
				}
				times[i] = append(times[i], took)
			}
		}
	}
	for _, t := range times {
		slices.Sort(t)
		results = append(results, fmt.Sprintf("%.2f / %.1f", t[len(t)/2].Seconds()*1000, t[len(t)-1].Seconds()*1000))
	}
	return results, nil
}

func timeRequest(client *nbd.Client, write bool, data, scratch []byte, offset int64) (time.Duration, error) {
	started := time.Now()
	if write {
		_, err := client.WriteAt(data, offset)
		return time.Since(started), err
	}
	n, err := client.ReadAt(scratch[:len(data)], offset)
	took := time.Since(started)
	if err == nil && !bytes.Equal(scratch[:n], data) {
		err = fmt.Errorf("wrong data at %d", offset)
	}
	return took, err
}
