package nbd_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"sync"

	"ssrd/nbd"
)

// ramDisk answers each request inside Start. A real backend would queue it
// there, submit the queue in Kick, and call Done later.
type ramDisk struct {
	mu   sync.Mutex
	data []byte
}

func (d *ramDisk) Start(r *nbd.Request) {
	d.mu.Lock()
	switch region := d.data[r.Offset:][:r.Length]; r.Command {
	case nbd.CommandRead:
		copy(r.Data, region)
	case nbd.CommandWrite:
		copy(region, r.Data)
	case nbd.CommandWriteZeroes:
		clear(region)
	}
	d.mu.Unlock()
	r.Done(nil)
}

func (d *ramDisk) Kick() {}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	const sizeBytes = 1 << 20
	server, err := nbd.NewServer(&ramDisk{data: make([]byte, sizeBytes)}, nbd.ServerConfig{SizeBytes: sizeBytes})
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	go func() { _ = server.Serve(listener) }()

	client, err := nbd.Dial(context.Background(), "nbd://"+listener.Addr().String())
	check(err)
	sector := make([]byte, client.Info().MinBlockBytes)
	copy(sector, "hello")
	_, err = client.WriteAt(sector, 4096)
	check(err)
	check(client.Flush())

	word := make([]byte, 5)
	_, err = client.ReadAt(word, 4096)
	check(err)
	fmt.Println(string(word))

	check(client.Close())
	check(server.Shutdown(context.Background()))
	// Output: hello
}
