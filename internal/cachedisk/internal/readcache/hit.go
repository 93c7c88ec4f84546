package readcache

import (
	"errors"
	"slices"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

var errMiss = errors.New("the cache disk did not have the data")

// cachedPart is a part of a read, and what its line said when it was looked up.
type cachedPart struct {
	part
	line       *line
	fills      uint16
	sums       [blocksPerLine]uint32
	drive      Drive
	diskOffset int64
}

// lookUp returns nil unless all of the read is cached: the members would have to seek for
// the rest anyway. It is called with the lock.
func (c *Cache) lookUp(r *blockdev.Request, reference bool) (hit []cachedPart) {
	if c.stopped || (r.Offset|r.Length)%blockBytes != 0 {
		return nil
	}
	for part := range parts(r.Offset, r.Length) {
		l, place := c.lines.find(part.number)
		if l == nil || l.valid&part.mask() != part.mask() {
			return nil
		}
		l.referenced = l.referenced || reference
		disk, lineOffset := c.lines.locate(place)
		hit = append(hit, cachedPart{part, l, l.fills, l.sums, disk.Drive, lineOffset + part.first*blockBytes})
	}
	return hit
}

// serve reads a hit from the cache disks, and from below if they let it down.
func (c *Cache) serve(r *blockdev.Request, hit []cachedPart) {
	join := payload.NewJoin(func(err error) {
		if err != nil && !payload.IsAbandoned(err) {
			c.config.Below.Submit(r)
			c.config.Below.Kick()
			return
		}
		if err == nil {
			c.mu.Lock()
			c.stats.Hits++
			c.stats.HitBytes += r.Length
			c.mu.Unlock()
		}
		r.Completion.Done(err)
	})
	for i := range hit {
		p, done := &hit[i], join.Piece()
		buffers := payload.Slice(r.Buffers, p.offset()-r.Offset, p.bytes())
		p.drive.Submit(&blockdev.Request{
			Op: blockdev.OpRead, Offset: p.diskOffset, Length: p.bytes(), Buffers: buffers,
			Completion: blockdev.CompletionFunc(func(err error) { done(c.verify(p, buffers, err)) }),
		})
	}
	join.Seal()
}

// verify judges what a disk answered, and drops a line that it got wrong.
func (c *Cache) verify(p *cachedPart, buffers [][]byte, err error) error {
	wrong := err == nil && !slices.Equal(c.config.Memory.Sums(buffers, p.end-p.first), p.sums[p.first:p.end])
	c.mu.Lock()
	overtaken := p.line.fills != p.fills
	if !overtaken && (wrong || err != nil) {
		p.line.valid = 0
		c.stats.BadHits++
	}
	c.mu.Unlock()
	if wrong && !overtaken {
		p.drive.NoteBadRead()
	}
	if err == nil && (wrong || overtaken) {
		return errMiss
	}
	return err
}
