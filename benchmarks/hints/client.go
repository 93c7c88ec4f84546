package main

import (
	"context"
	"io"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"ssrd/nbd"
	"ssrd/nbd/hint"
)

const pieceBytes = 16 << 10

type result struct {
	seconds float64 // for the whole region
	reads   int     // that were timed
	stats   hint.Stats
}

func (b *bench) runClients(ctx context.Context, uri string, l load, hinted bool) ([]result, error) {
	results := make([]result, l.clients)
	group, ctx := errgroup.WithContext(ctx)
	for i := range results {
		group.Go(func() (err error) {
			results[i], err = b.runClient(ctx, uri, b.plan(l, i), hinted, l.shuffled && !hinted)
			return err
		})
	}
	return results, group.Wait()
}

// plan leaves a region's worth between clients, so that one gains nothing from another's reads.
func (b *bench) plan(l load, client int) []hint.Range {
	reads := make([]hint.Range, b.regionBytes/pieceBytes)
	for i := range reads {
		reads[i] = hint.Range{Offset: 2*int64(client)*b.regionBytes + int64(i)*pieceBytes, Length: pieceBytes}
	}
	if l.shuffled {
		rand.New(rand.NewPCG(1, uint64(client))).Shuffle(len(reads), func(i, j int) { reads[i], reads[j] = reads[j], reads[i] })
	}
	return reads
}

func (b *bench) runClient(ctx context.Context, uri string, reads []hint.Range, hinted, sampled bool) (r result, err error) {
	client, err := nbd.Dial(ctx, uri)
	if err != nil {
		return r, err
	}
	defer func() { _ = client.Close() }()
	defer context.AfterFunc(ctx, func() { client.Abort(ctx.Err()) })()

	started := time.Now()
	hinter, reader := hint.NewReader(client, hint.Config{}), io.ReaderAt(client)
	if hinted {
		hinter.Expect(reads)
		reader = hinter
	}
	piece := make([]byte, pieceBytes)
	for _, read := range reads {
		if _, err := reader.ReadAt(piece, read.Offset); err != nil {
			return r, err
		}
		if r.reads++; sampled && time.Since(started) > b.sampleTime {
			break
		}
	}
	r.seconds = time.Since(started).Seconds() * float64(len(reads)) / float64(r.reads)
	r.stats = hinter.Stats()
	return r, nil
}
