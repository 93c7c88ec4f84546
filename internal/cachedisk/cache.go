package cachedisk

import (
	"sync/atomic"

	"ssrd/internal/base/outbox"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/cachedisk/internal/readcache"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// maxExtentsBytes bounds the range that one call of Extents compares with the log.
const maxExtentsBytes = 4 << 30

// Cache is a volume with cache disks in front of it. It is safe for concurrent use. The
// methods that it shares with raid.Volume mean what they mean there.
type Cache struct {
	volume    *raid.Volume
	below     VolumeIO // the volume, unless it is tapped
	mode      Mode
	admission *admission // nil in a Model
	disks     []*disk
	reads     *readcache.Cache
	log       *writelog.Log // nil if this run has had none
	keeper    *keeper       // nil if no mark or header will change
	policy    *faultPolicy
	outbox    *outbox.Outbox // nil in a Model

	detached, closed atomic.Bool
}

func (c *Cache) addReadCache(disks []readcache.Disk, memory *payload.Memory) {
	var below readcache.Below = c.below
	if c.log != nil {
		below = c.log
	}
	c.reads = readcache.New(readcache.Config{Below: below, Disks: disks, Memory: memory, VolumeBytes: func() int64 { return c.Geometry().SizeBytes }})
}

// Volume gives access to the members' state and their management. It lacks what the log holds.
func (c *Cache) Volume() *raid.Volume { return c.volume }

// Submit starts a request, which may complete inside Submit. Reads must be aligned to
// blockdev.BlockBytes, and two changes that touch one such block must not be in flight together.
func (c *Cache) Submit(r *blockdev.Request) { c.reads.Submit(r) }

// Kick starts what was submitted.
func (c *Cache) Kick() { c.reads.Kick() }

// Prefetch starts reads that demand may pass, and that are never kept on the cache disks.
func (c *Cache) Prefetch(batch []*blockdev.Request) { c.reads.Prefetch(batch) }

// Expedite gives a prefetch the priority of demand.
func (c *Cache) Expedite(offset, length int64) { c.volume.Expedite(offset, length) }

// CancelPrefetch fails the prefetch that has not reached a disk.
func (c *Cache) CancelPrefetch() { c.volume.CancelPrefetch() }

// Geometry is the volume's.
func (c *Cache) Geometry() raid.Geometry { return c.volume.Geometry() }

// Utilisation is the members'.
func (c *Cache) Utilisation() float64 { return c.volume.Utilisation() }

// SeekBytes is the members'.
func (c *Cache) SeekBytes() int64 { return c.volume.SeekBytes() }

// ReadOnly reports whether changes are refused.
func (c *Cache) ReadOnly() bool { return c.volume.ReadOnly() }

// Extents describes a non-empty prefix of a non-empty range. Whatever the log may hold is data.
func (c *Cache) Extents(offset, length int64) ([]blockdev.Extent, error) {
	if c.log == nil {
		return c.volume.Extents(offset, length)
	}
	// The log is asked first. In the other order, a block could leave it for what was a hole.
	length = min(length, maxExtentsBytes)
	held := c.log.Held(offset, offset+length)
	extents, err := c.volume.Extents(offset, length)
	if err != nil || len(held) == 0 {
		return extents, err
	}
	return fillHoles(extents, offset, held), nil
}

// fillHoles turns what lies within spans into data.
func fillHoles(extents []blockdev.Extent, offset int64, spans []writelog.Span) (filled []blockdev.Extent) {
	for _, extent := range extents {
		for end := offset + extent.Length; offset < end; {
			for len(spans) > 0 && spans[0].End <= offset {
				spans = spans[1:]
			}
			piece := extent
			piece.Length = end - offset
			if len(spans) > 0 && spans[0].Offset <= offset {
				piece = blockdev.Extent{Length: min(end, spans[0].End) - offset}
			} else if len(spans) > 0 {
				piece.Length = min(end, spans[0].Offset) - offset
			}
			offset += piece.Length
			if last := len(filled) - 1; last >= 0 && filled[last].Hole == piece.Hole && filled[last].Zero == piece.Zero {
				filled[last].Length += piece.Length
			} else {
				filled = append(filled, piece)
			}
		}
	}
	return filled
}
