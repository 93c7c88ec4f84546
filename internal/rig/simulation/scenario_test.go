package simulation

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"time"

	"ssrd/array"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// These come from docs/format.md rather than from the code under test.
const (
	sectorBytes        = 512
	blockBytes         = 4096
	blockSectors       = blockBytes / sectorBytes
	mirrorBitmapOffset = 8 << 10
	thirdBitmapOffset  = 12 << 10
	staleBitmapOffset  = 16 << 10
	sumLogOffset       = 768 << 10
	dataOffset         = 1 << 20
	superblockMagic    = "ssrdRAID"
)

const (
	hangTimeout = 20 * time.Second
	// growthBytes is how much a column can grow in all.
	growthBytes = 32 << 10
	// roomBytes after the data are enough for growth, a table and a superblock.
	roomBytes = 2 << 20
)

// shape decides what is on the members before the first start.
type shape struct {
	members, mirrors                     int
	chunkBytes, regionBytes, columnBytes int64
	windowBytes                          int64
	roomy                                bool // the disks have roomBytes to spare
	format                               int
	checksums                            bool
	filled                               bool
	records                              bool // the sectors of the data end with their own CRC
}

// scenario is a shape, and the kinds of trouble that a seed has.
type scenario struct {
	shape
	cacheScenario
	blank   bool // the first start creates the array
	remotes bool // some disks are behind NBD
	decay   bool // sectors go bad
	wear    bool // they do so by the dozen
	lies    bool // disks corrupt data silently
	clones  bool
	growth  bool
	// mistakes are made by the operator, with snapshots, lists of disks and advice.
	mistakes bool
	// drills follow the recovery.
	drills bool
	limits seam.Limits
}

func newScenario(random *rand.Rand) scenario {
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	s := scenario{
		shape: shape{
			members: []int{2, 2, 2, 4, 4, 6}[random.IntN(6)], mirrors: 2, columnBytes: 48 << 10, windowBytes: 8 << 10,
			chunkBytes: 4 << 10 << random.IntN(3), regionBytes: 8 << 10 << random.IntN(2),
			roomy: !oneIn(4), format: 3, checksums: !oneIn(5), filled: !oneIn(4),
		},
		remotes: oneIn(3), decay: oneIn(2), clones: oneIn(16),
	}
	switch {
	case oneIn(8):
		s.members, s.mirrors = 2+random.IntN(2), 1
	case oneIn(24):
		s.members, s.columnBytes, s.filled, s.decay, s.wear = 2, 256<<10, true, true, true
	}
	switch {
	case oneIn(12):
		s.blank, s.filled = true, false
	case oneIn(10):
		s.format, s.checksums = 1, false
	case oneIn(4):
		s.format = 2
	}
	s.lies, s.growth = oneIn(2), s.roomy && oneIn(5)
	s.mistakes, s.drills, s.limits = oneIn(3), oneIn(2) || s.mirrors == 1, newLimits(random)
	s.records = oneIn(3)
	if oneIn(2) {
		s.addCache(random)
	}
	return s
}

// valueOfWrite numbers the writes. The first fills an image.
func (s shape) valueOfWrite(number int) value {
	if s.records {
		return value(number) | sealed
	}
	return value(number)
}

func (s shape) columns() int       { return s.members / s.mirrors }
func (s shape) volumeBytes() int64 { return s.columnBytes * int64(s.columns()) }

func (s shape) diskBytes(roomy bool) int64 {
	if roomy {
		return dataOffset + s.columnBytes + roomBytes
	}
	return dataOffset + s.columnBytes
}

// locate gives the column of a block of the volume, and its number there.
func (s shape) locate(block int) (column, place int) {
	perChunk := int(s.chunkBytes / blockBytes)
	chunk := block / perChunk
	return chunk % s.columns(), chunk/s.columns()*perChunk + block%perChunk
}

// blockAt is the inverse of locate.
func (s shape) blockAt(column, place int) int {
	perChunk := int(s.chunkBytes / blockBytes)
	return (place/perChunk*s.columns()+column)*perChunk + place%perChunk
}

func (s shape) regionOf(place int) int { return place / int(s.regionBytes/blockBytes) }

func offsetOf(place int) int64 { return dataOffset + int64(place)*blockBytes }

type diskOpener = func(name string, options member.Options) (blockdev.Device, error)

// seams stand in for a host whose disks open gives.
func (s shape) seams(open diskOpener) seam.Seams {
	return seam.Seams{
		OpenDisk: open, ListDisks: func() []member.BlockDevice { return nil },
		Format: max(s.format, 2), RegionBytes: s.regionBytes, WindowBytes: s.windowBytes,
	}
}

func (s shape) config() raid.Config {
	config := raid.Config{Level: raid.Level10, ChunkBytes: s.chunkBytes, NoChecksums: !s.checksums, HangTimeout: hangTimeout}
	if s.mirrors == 1 {
		config.Level = raid.Level0
	}
	return config
}

// newCacheOptions keeps the cache small, so that most reads reach the disks.
func newCacheOptions(random *rand.Rand) array.Options {
	return array.Options{
		CacheBytes: 64 << 10, PrefetchCacheBytes: 16 << 10 * random.Int64N(3), TrackingEntries: 16,
		Prefetch: []string{"ssr", "base", "ssr+base"}[random.IntN(3)],
	}
}

// bench is a set of disks that work at once and never fail.
type bench map[string]*testdisk.Disk

func (b bench) open(name string, _ member.Options) (blockdev.Device, error) {
	if b[name] == nil {
		return nil, fmt.Errorf("%s is %w", name, member.ErrAbsent)
	}
	return b[name].Open(), nil
}

// images keeps the members of a stopped array of each shape, for seeds to copy.
var images = map[shape][]*testdisk.Disk{}

func (s shape) image() ([]*testdisk.Disk, error) {
	if disks := images[s]; disks != nil {
		return disks, nil
	}
	var disks []*testdisk.Disk
	b := bench{}
	defer seam.Set(s.seams(b.open))()
	config := s.config()
	for slot := range s.members {
		name, d := fmt.Sprint("image", slot), newClaimedDisk(s.diskBytes(s.roomy))
		disks, b[name], config.Disks = append(disks, d), d, append(config.Disks, name)
	}
	content := make([]byte, s.volumeBytes())
	stamp(content, 0, s.valueOfWrite(1))
	if s.format == 1 {
		s.writeFormat1(disks, content)
	} else {
		config.SizeBytes = s.volumeBytes()
		v, err := raid.Open(config)
		if err != nil {
			return nil, err
		}
		if s.filled {
			err = blockdev.WriteAt(v, content, 0)
		}
		if err := errors.Join(err, v.Close()); err != nil {
			return nil, err
		}
	}
	images[s] = disks
	return disks, nil
}

func (s shape) writeFormat1(disks []*testdisk.Disk, content []byte) {
	put32, put64 := binary.LittleEndian.PutUint32, binary.LittleEndian.PutUint64
	for slot, d := range disks {
		p := make([]byte, 128+40*s.members)
		put32(p[28:], uint32(10*(s.mirrors-1))) // level
		p[32], p[48], p[49] = 1, 2, byte(slot)  // UUIDs
		put32(p[64:], uint32(s.members))
		put32(p[68:], uint32(slot))
		put64(p[72:], 2) // generation
		put64(p[80:], uint64(s.volumeBytes()))
		put64(p[88:], uint64(s.chunkBytes))
		put64(p[104:], uint64(s.regionBytes))
		for other := range disks {
			record := p[128+40*other:]
			record[0], record[1], record[16], record[24] = 2, byte(other), 1, 1 // UUID, active, joined
		}
		sealFormat1(p)
		d.Poke(p, 0)
		d.Poke(p, blockBytes)
	}
	for block := 0; s.filled && block < len(content)/blockBytes; block++ {
		column, place := s.locate(block)
		for _, d := range disks[column*s.mirrors:][:s.mirrors] {
			d.Poke(content[block*blockBytes:][:blockBytes], offsetOf(place))
		}
	}
}

// newClaimedDisk counts as blank, and spares the reading of two MiB to find that out.
func newClaimedDisk(sizeBytes int64) *testdisk.Disk {
	d := testdisk.New(sizeBytes, testdisk.Options{})
	d.Poke(sealFormat1(make([]byte, 128)), 0)
	return d
}

// sealFormat1 fills in what all superblocks share. With nothing else set, p is a claim.
func sealFormat1(p []byte) []byte {
	copy(p, superblockMagic)
	binary.LittleEndian.PutUint32(p[12:], 1)
	binary.LittleEndian.PutUint32(p[16:], uint32(len(p)))
	binary.LittleEndian.PutUint64(p[96:], dataOffset)
	binary.LittleEndian.PutUint32(p[8:], crc32.Checksum(p[12:], castagnoli))
	return p
}
