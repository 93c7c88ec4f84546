// Package readcache keeps, on cache disks, what is read again and is not a stream.
//
// The disks hold only data. Which block is where, and its checksum, are in memory, and
// every hit is verified. So whatever a disk does, the worst outcome is a miss.
package readcache

import (
	"iter"
	"sync"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

const (
	blockBytes    = blockdev.BlockBytes
	lineBytes     = header.LineBytes
	blocksPerLine = lineBytes / blockBytes
	// MemoryPerLine bounds the heap that a line takes, with its share of the map and the ghosts.
	MemoryPerLine = 160
)

// Below is where misses and all changes go.
type Below interface {
	blockdev.Submitter
	Prefetch(batch []*blockdev.Request)
}

// Drive is a cache disk. A request may complete inside Submit, and may end with a
// *blockdev.AbandonedError.
type Drive interface {
	blockdev.Submitter
	// Sound reports whether the disk has neither failed nor worn out.
	Sound() bool
	// NoteBadRead counts a read that gave wrong bytes.
	NoteBadRead()
}

// Disk is a drive, and the part of it that the cache may use.
type Disk struct {
	Drive Drive
	header.ReadArea
}

// Config describes a cache.
type Config struct {
	Below       Below
	Disks       []Disk
	Memory      *payload.Memory
	VolumeBytes func() int64
}

// Stats count requests, except where they say bytes. Streams and prefetch are never misses.
type Stats struct {
	CapacityBytes, UsedBytes int64
	Hits, Misses, BadHits    int64
	HitBytes, AdmittedBytes  int64
}

// Cache is safe for concurrent use.
type Cache struct {
	config Config
	fills  sync.WaitGroup

	mu        sync.Mutex
	lines     lineTable
	ghosts    ghostTable
	fillBytes int64 // in flight
	stopped   bool
	stats     Stats
}

// New returns an empty cache.
func New(config Config) *Cache {
	c := &Cache{config: config, lines: newLineTable(config.Disks)}
	c.ghosts.capacityLines = c.lines.capacity()
	return c
}

// Submit takes any request. Reads must be aligned to blocks, and may race changes.
func (c *Cache) Submit(r *blockdev.Request) {
	switch r.Op {
	case blockdev.OpFlush:
		c.config.Below.Submit(r)
	case blockdev.OpRead:
		c.read(r)
	default:
		c.change(r)
	}
}

// Prefetch serves the requests that are wholly cached, and passes on the rest.
func (c *Cache) Prefetch(batch []*blockdev.Request) {
	missed := make([]*blockdev.Request, 0, len(batch))
	for _, r := range batch {
		c.mu.Lock()
		hit := c.lookUp(r, false)
		c.mu.Unlock()
		if hit == nil {
			missed = append(missed, r)
		} else {
			c.serve(r, hit)
		}
	}
	if len(missed) > 0 {
		c.config.Below.Prefetch(missed)
	}
}

// Kick starts what was submitted.
func (c *Cache) Kick() {
	for _, disk := range c.config.Disks {
		disk.Drive.Kick()
	}
	c.config.Below.Kick()
}

func (c *Cache) read(r *blockdev.Request) {
	var admitted *fill
	c.mu.Lock()
	hit := c.lookUp(r, !r.Stream)
	if hit == nil && !r.Stream && !c.stopped {
		c.stats.Misses++
		admitted = c.admit(r)
	}
	c.mu.Unlock()
	switch {
	case hit != nil:
		c.serve(r, hit)
	case admitted != nil:
		admitted.start()
	default:
		c.config.Below.Submit(r)
	}
}

// change drops the range twice. A fill that starts while the change is under way may fetch
// the old bytes, so only the second time settles it.
func (c *Cache) change(r *blockdev.Request) {
	c.invalidate(r.Offset, r.Length)
	passed := *r
	passed.Completion = blockdev.CompletionFunc(func(err error) {
		c.invalidate(r.Offset, r.Length)
		r.Completion.Done(err)
	})
	c.config.Below.Submit(&passed)
}

func (c *Cache) invalidate(offset, length int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.lines.places) == 0 {
		return
	}
	for part := range parts(offset, length) {
		if l, _ := c.lines.find(part.number); l != nil {
			l.valid &^= part.mask()
			l.voided |= part.mask()
		}
	}
}

// Stop ends hits and admissions, and waits for the fills in flight. Changes still drop
// what they cover.
func (c *Cache) Stop() {
	c.mu.Lock()
	c.stopped = true
	c.mu.Unlock()
	c.fills.Wait()
}

// Stats leaves disks that are no longer used out of the capacity.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.stats
	for _, a := range c.lines.areas {
		if a.Drive.Sound() && !c.stopped {
			stats.CapacityBytes += a.Lines * lineBytes
			stats.UsedBytes += a.occupied * lineBytes
		}
	}
	return stats
}

// MemoryLimitBytes is the most heap that the cache takes.
func (c *Cache) MemoryLimitBytes() int64 {
	return c.ghosts.capacityLines*MemoryPerLine + 2*maxFillBytes
}

// part is the blocks [first, end) of one line of the volume.
type part struct {
	number     int64
	first, end int64
}

func (p part) mask() uint16  { return uint16(1<<p.end - 1<<p.first) }
func (p part) offset() int64 { return p.number*lineBytes + p.first*blockBytes }
func (p part) bytes() int64  { return (p.end - p.first) * blockBytes }

// parts yields the blocks that a range touches, line by line.
func parts(offset, length int64) iter.Seq[part] {
	return func(yield func(part) bool) {
		end := blockdev.RoundUp(offset+length) / blockBytes
		for block := offset / blockBytes; block < end; {
			number := block / blocksPerLine
			next := min(end, (number+1)*blocksPerLine)
			if !yield(part{number, block % blocksPerLine, next - number*blocksPerLine}) {
				return
			}
			block = next
		}
	}
}
