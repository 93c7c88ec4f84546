package drive

import (
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
)

// HeaderWrite changes the drive's header, and returns the request that stores it durably.
// Only one such request may be in flight on a drive.
func (d *Drive) HeaderWrite(change func(*header.Header)) blockdev.Request {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(&d.header)
	d.header.Sequence++
	return blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: header.Offset, Length: header.Bytes, Buffers: [][]byte{d.header.Encode()}}
}
