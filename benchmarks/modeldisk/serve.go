package modeldisk

import (
	"context"
	"errors"
	"net"
	"os"

	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

// Serve exports a file as a Disk on a Unix socket, in real time, until stop is called.
func Serve(socket, path string, kind Kind) (stop func() error, err error) {
	var undo []func() error
	undoAll := func() (err error) {
		for i := len(undo) - 1; i >= 0; i-- {
			err = errors.Join(err, undo[i]())
		}
		return err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, undoAll())
		}
	}()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	undo = append(undo, file.Close)
	timer, err := newFineTimer()
	if err != nil {
		return nil, err
	}
	undo = append(undo, timer.Close)
	disk, err := New(file, kind, timer.calling)
	if err != nil {
		return nil, err
	}
	server, err := nbd.NewServer(backend{disk}, nbd.ServerConfig{SizeBytes: disk.Info().SizeBytes, NoTrim: true})
	if err != nil {
		return nil, err
	}
	undo = append(undo, func() error { return server.Shutdown(context.Background()) })
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return nil, err
	}
	go func() { _ = server.Serve(listener) }() // it ends with the shutdown
	return undoAll, nil
}

type backend struct{ blockdev.Device }

func (b backend) Start(r *nbd.Request) {
	request := &blockdev.Request{FUA: r.FUA, Offset: r.Offset, Length: r.Length, Completion: r}
	switch r.Command {
	case nbd.CommandRead:
		request.Op, request.Buffers = blockdev.OpRead, [][]byte{r.Data}
	case nbd.CommandWrite:
		request.Op, request.Buffers = blockdev.OpWrite, [][]byte{r.Data}
	case nbd.CommandFlush:
		request.Op = blockdev.OpFlush
	case nbd.CommandWriteZeroes:
		request.Op = blockdev.OpZero
	case nbd.CommandBlockStatus:
		r.AddExtent(r.Length, false)
		fallthrough
	default:
		r.Done(nil)
		return
	}
	b.Submit(request)
}
