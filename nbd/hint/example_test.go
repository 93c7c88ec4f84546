package hint_test

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"net"
	"sync/atomic"

	"ssrd/nbd"
	"ssrd/nbd/hint"
)

func Example() {
	const pieces, pieceBytes = 256, 16 << 10
	var export countingExport
	uri, stop := serve(&export, pieces*pieceBytes)
	defer stop()
	client, err := nbd.Dial(context.Background(), uri)
	check(err)
	defer func() { check(client.Close()) }()

	// The application knows its reads in advance, here a shuffle.
	var reads []hint.Range
	for _, piece := range rand.Perm(pieces) {
		reads = append(reads, hint.Range{Offset: int64(piece) * pieceBytes, Length: pieceBytes})
	}
	reader := hint.NewReader(client, hint.Config{})
	reader.Expect(reads)

	buffer := make([]byte, pieceBytes)
	for _, read := range reads {
		_, err := reader.ReadAt(buffer, read.Offset)
		check(err)
	}
	fmt.Println("MiB hinted:", export.hintedBytes.Load()>>20, "windows:", reader.Stats().Windows)
	// Output: MiB hinted: 4 windows: 1
}

// countingExport is all zeros. It stands in for a real server.
type countingExport struct{ hintedBytes atomic.Int64 }

func (e *countingExport) Kick() {}

func (e *countingExport) Start(r *nbd.Request) {
	if r.Command == nbd.CommandCache {
		e.hintedBytes.Add(r.Length)
	}
	clear(r.Data)
	r.Done(nil)
}

func serve(backend nbd.Backend, sizeBytes int64) (uri string, stop func()) {
	server, err := nbd.NewServer(backend, nbd.ServerConfig{SizeBytes: sizeBytes, ReadOnly: true})
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	go func() { _ = server.Serve(listener) }()
	return "nbd://" + listener.Addr().String(), func() { check(server.Shutdown(context.Background())) }
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
