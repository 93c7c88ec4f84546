package readcache

import (
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

const (
	// A read longer than maxAdmittedBytes spends more time on transfer than on its seek.
	maxAdmittedBytes = 1 << 20
	// maxFillBytes may be on their way to the cache disks. Further misses are not admitted.
	maxFillBytes = 16 << 20
)

// fill is a miss that is widened to whole lines, which are then written to the cache disks.
type fill struct {
	cache          *Cache
	miss           *blockdev.Request
	offset, length int64 // of the volume
	buffer         []byte
	targets        []fillTarget
}

// fillTarget is a line that a fill has to itself until it clears filling.
type fillTarget struct {
	part
	line       *line
	drive      Drive
	diskOffset int64
}

// admit returns the fill for a read of which some line has missed before, or nil. It is
// called with the lock.
func (c *Cache) admit(r *blockdev.Request) *fill {
	if r.Length == 0 || r.Length > maxAdmittedBytes || (r.Offset|r.Length)%blockBytes != 0 {
		return nil
	}
	again := false
	for part := range parts(r.Offset, r.Length) {
		l, _ := c.lines.find(part.number)
		again = l != nil || c.ghosts.missedBefore(part.number) || again
	}
	if !again || c.fillBytes >= maxFillBytes {
		return nil
	}
	end := min((r.Offset+r.Length+lineBytes-1)/lineBytes*lineBytes, c.config.VolumeBytes())
	if end < r.Offset+r.Length {
		return nil
	}
	f := &fill{cache: c, miss: r, offset: r.Offset / lineBytes * lineBytes}
	f.length = end - f.offset
	for part := range parts(f.offset, f.length) {
		f.claim(part)
	}
	if len(f.targets) == 0 {
		return nil
	}
	c.fillBytes += f.length
	c.fills.Add(1)
	return f
}

// claim makes a line a target, unless it is complete or another fill has it.
func (f *fill) claim(p part) {
	lines := &f.cache.lines
	l, place := lines.find(p.number)
	if l == nil {
		l, place = lines.add(p.number)
	}
	if l == nil || l.filling || l.valid == p.mask() {
		return
	}
	l.filling, l.valid, l.voided = true, 0, 0
	l.fills++
	disk, diskOffset := lines.locate(place)
	f.targets = append(f.targets, fillTarget{p, l, disk.Drive, diskOffset})
}

func (f *fill) start() {
	f.buffer = f.cache.config.Memory.Take(f.length)
	f.cache.config.Below.Submit(&blockdev.Request{
		Op: blockdev.OpRead, Offset: f.offset, Length: f.length, Buffers: [][]byte{f.buffer}, Completion: blockdev.CompletionFunc(f.fetched),
	})
}

func (f *fill) fetched(err error) {
	c, miss := f.cache, f.miss
	if err != nil {
		// The fault may lie in a block that the reader did not ask for.
		for _, target := range f.targets {
			f.stored(target, nil, err)
		}
		f.end(err)
		c.config.Below.Submit(miss)
		c.config.Below.Kick()
		return
	}
	c.config.Memory.Scatter(miss.Buffers, f.buffer[miss.Offset-f.offset:])
	join := payload.NewJoin(f.end)
	for _, target := range f.targets {
		data, done := [][]byte{f.buffer[target.offset()-f.offset:][:target.bytes()]}, join.Piece()
		sums := c.config.Memory.Sums(data, target.end)
		target.drive.Submit(&blockdev.Request{
			Op: blockdev.OpWrite, Offset: target.diskOffset, Length: target.bytes(), Buffers: data,
			Completion: blockdev.CompletionFunc(func(err error) {
				f.stored(target, sums, err)
				done(err)
			}),
		})
	}
	c.Kick()
	join.Seal()
	miss.Completion.Done(nil)
}

// stored lets a line serve the blocks that no change has touched since it was claimed.
func (f *fill) stored(target fillTarget, sums []uint32, err error) {
	c, l := f.cache, target.line
	c.mu.Lock()
	defer c.mu.Unlock()
	l.filling = false
	if err == nil && l.number == target.number {
		copy(l.sums[:], sums)
		l.valid = target.mask() &^ l.voided
		c.stats.AdmittedBytes += target.bytes()
	}
}

func (f *fill) end(err error) {
	c := f.cache
	if !payload.IsAbandoned(err) {
		c.config.Memory.Give(f.buffer)
	}
	c.mu.Lock()
	c.fillBytes -= f.length
	c.mu.Unlock()
	c.fills.Done()
}
