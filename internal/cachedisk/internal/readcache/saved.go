package readcache

import (
	"encoding/binary"
	"errors"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// An entry of the saved index has the line's number (8 bytes), its valid blocks (2),
// whether it was referenced (1), padding, and from sumsOffset the blocks' checksums.
const (
	entryBytes      = header.SavedLineBytes
	sumsOffset      = 16
	entriesPerChunk = 4096
)

// Saved describes one disk's saved index.
type Saved struct {
	Lines int64
	Sum   uint32
}

func (c *Cache) areaOn(d Drive) (int, *area) {
	for i, a := range c.lines.areas {
		if a.Drive == d {
			return i, a
		}
	}
	return 0, nil
}

// Save durably writes what a disk holds, and returns nothing saved if it cannot. The cache
// must be stopped, and no change may follow.
func (c *Cache) Save(d Drive) (saved Saved) {
	_, a := c.areaOn(d)
	if a == nil || a.count == 0 || !d.Sound() {
		return Saved{}
	}
	for saved.Lines < a.count {
		count := min(a.count-saved.Lines, entriesPerChunk)
		chunk := blockdev.AlignedBuffer(int(blockdev.RoundUp(count * entryBytes)))
		c.mu.Lock()
		for i := range count {
			a.at(saved.Lines + i).encode(chunk[i*entryBytes:])
		}
		c.mu.Unlock()
		if blockdev.WriteAt(d, chunk, a.SavedOffset+saved.Lines*entryBytes) != nil {
			return Saved{}
		}
		saved = Saved{saved.Lines + count, payload.ContinueSum(saved.Sum, chunk[:count*entryBytes])}
	}
	if blockdev.Flush(d) != nil {
		return Saved{}
	}
	return saved
}

// Load takes up what Save wrote, before the cache is first used. After an error the disk's
// lines are empty.
func (c *Cache) Load(d Drive, saved Saved) error {
	number, a := c.areaOn(d)
	if a == nil {
		return nil
	}
	if err := a.read(saved); err != nil {
		a.pages, a.count = nil, 0
		return err
	}
	for index := range a.count {
		l := a.at(index)
		if _, taken := c.lines.places[l.number]; taken || l.valid == 0 {
			*l = line{number: noLine}
		} else {
			c.lines.occupy(place{uint8(number), uint32(index)}, l.number)
		}
	}
	return nil
}

// read keeps as many of the saved lines as the area has room for.
func (a *area) read(saved Saved) error {
	var sum uint32
	for first := int64(0); first < saved.Lines; first += entriesPerChunk {
		count := min(saved.Lines-first, entriesPerChunk)
		chunk := blockdev.AlignedBuffer(int(blockdev.RoundUp(count * entryBytes)))
		if err := blockdev.ReadAt(a.Drive, chunk, a.SavedOffset+first*entryBytes); err != nil {
			return err
		}
		sum = payload.ContinueSum(sum, chunk[:count*entryBytes])
		for i := range min(count, a.Lines-a.count) {
			a.at(a.grow()).decode(chunk[i*entryBytes:])
		}
	}
	if sum != saved.Sum {
		return errors.New("the saved index fails its checksum")
	}
	return nil
}

func (l *line) encode(entry []byte) {
	binary.LittleEndian.PutUint64(entry, uint64(l.number))
	binary.LittleEndian.PutUint16(entry[8:], l.valid)
	if l.referenced {
		entry[10] = 1
	}
	for i, sum := range l.sums {
		binary.LittleEndian.PutUint32(entry[sumsOffset+4*i:], sum)
	}
}

func (l *line) decode(entry []byte) {
	l.number, l.valid, l.referenced = int64(binary.LittleEndian.Uint64(entry)), binary.LittleEndian.Uint16(entry[8:]), entry[10] != 0
	for i := range l.sums {
		l.sums[i] = binary.LittleEndian.Uint32(entry[sumsOffset+4*i:])
	}
}
