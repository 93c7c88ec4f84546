package drive

import (
	"fmt"
	"syscall"
	"time"

	"ssrd/internal/disk/blockdev"
)

// Start sends a request for a goroutine that will wait for it. Background requests
// let demand pass, but are never cancelled.
func (d *Drive) Start(r blockdev.Request, background bool) <-chan error {
	waiter := blockdev.NewWaiter()
	d.submit(&IO{Request: r, Then: waiter}, background)
	d.Kick()
	return waiter
}

// StartMetadata starts a read or write that does not count as the member's traffic. A write
// is provisional, so the caller must flush it and read it back.
func (d *Drive) StartMetadata(op blockdev.Op, p []byte, memberOffset int64, background bool, then blockdev.Completion) {
	io := &IO{Request: blockdev.Request{Op: op, Metadata: true, Provisional: true, Offset: memberOffset, Length: int64(len(p)), Buffers: [][]byte{p}}, Then: then}
	d.submit(io, background)
	d.Kick()
}

// WriteDurably starts a write of metadata, with FUA.
func (d *Drive) WriteDurably(p []byte, memberOffset int64) <-chan error {
	r := blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: memberOffset, Length: int64(len(p)), Buffers: [][]byte{p}}
	return d.Start(r, false)
}

// Explain turns the result of an abandoned write or flush into a plain I/O error.
func (d *Drive) Explain(err error) error {
	if Abandonment(err) != nil {
		return fmt.Errorf("%s does not answer: %w", d.Info.Name, syscall.EIO)
	}
	return err
}

// Flush waits until completed changes are durable.
func (d *Drive) Flush() error { return <-d.Start(blockdev.Request{Op: blockdev.OpFlush}, false) }

// Extents describes a non-empty prefix of a range. Whatever the device cannot
// tell within timeout is data.
func (d *Drive) Extents(memberOffset, length int64, timeout time.Duration) []blockdev.Extent {
	unknown := []blockdev.Extent{{Length: length}}
	mapper, ok := d.link.device().(blockdev.Mapper)
	if !ok || d.Retired() || d.Failing() {
		return unknown
	}
	answer := make(chan []blockdev.Extent, 1)
	go func() {
		extents, err := mapper.Extents(memberOffset, length)
		if err != nil {
			extents = nil
		}
		answer <- clip(extents, length)
	}()
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case extents := <-answer:
		if len(extents) > 0 && !d.Retired() {
			return extents
		}
	case <-timer.C:
		d.failing.Store(true) // ask no more until it completes a request
	}
	return unknown
}

func clip(extents []blockdev.Extent, length int64) []blockdev.Extent {
	for i := range extents {
		if extents[i].Length <= 0 || length == 0 {
			return extents[:i]
		}
		extents[i].Length = min(extents[i].Length, length)
		length -= extents[i].Length
	}
	return extents
}
