// Package bitmap is the in-memory side of one mirrored pair's write-intent bitmap.
// It does no I/O, and its caller guards it with a mutex.
//
// Outside the regions that are dirty on the disks, the two members hold the same
// bytes, durably. That one rule serves a resync after a crash, the catch-up of a
// member that was away, and a rebuild, which starts with every region dirty and so
// resumes after a restart.
package bitmap

import "slices"

// Bytes is the size of a bitmap on disk. Bit r%8 of byte r/8 stands for region r.
const Bytes = 4096

type flags uint8

const (
	dirty    flags = 1 << iota // to be set in the next image
	stored                     // set on the disks, so writes may go ahead
	recent                     // written since the last sweep began
	unsynced                   // the members may differ even with no write in flight
	copying                    // being synced, and not spoiled since that began
)

type region struct {
	flags  flags
	writes int32 // in flight
}

// Map tracks the regions of one column. Ranges are in column offsets.
type Map struct {
	columnBytes   int64
	regionBytes   int64
	regions       []region
	unsyncedCount int
	frozen        *Unsynced // nil once it is out of date
}

// RegionBytes chooses a region size. Large regions make random writes cheap, since
// most find their bit set; small ones shorten a resync.
func RegionBytes(columnBytes int64) int64 {
	size := int64(1 << 20)
	for size < 64<<20 && size*32 < columnBytes || size*8*Bytes < columnBytes {
		size *= 2
	}
	return size
}

// New returns a clean map.
func New(columnBytes, regionBytes int64) *Map {
	return &Map{
		columnBytes: columnBytes,
		regionBytes: regionBytes,
		regions:     make([]region, (columnBytes-1)/regionBytes+1),
	}
}

func (m *Map) covering(offset, length int64) []region {
	return m.regions[offset/m.regionBytes : (offset+length-1)/m.regionBytes+1]
}

// BeginWrite marks a range dirty. If it reports false, the write must wait until a
// new Image has been stored.
func (m *Map) BeginWrite(offset, length int64) (ready bool) {
	ready = true
	regions := m.covering(offset, length)
	for i := range regions {
		regions[i].writes++
		regions[i].flags |= dirty | recent
		ready = ready && regions[i].flags&stored != 0
	}
	return ready
}

// EndWrite balances BeginWrite.
func (m *Map) EndWrite(offset, length int64) {
	regions := m.covering(offset, length)
	for i := range regions {
		regions[i].writes--
	}
}

// Image fills block, which is Bytes long, with what the disks should hold.
func (m *Map) Image(block []byte) { m.fill(block, dirty) }

func (m *Map) fill(block []byte, flag flags) {
	clear(block)
	for i, r := range m.regions {
		if r.flags&flag != 0 {
			block[i/8] |= 1 << (i % 8)
		}
	}
}

// Stored records that the disks now hold image. Images are stored one at a time.
func (m *Map) Stored(image []byte) {
	for i := range m.regions {
		if r := &m.regions[i]; r.flags&dirty != 0 && isSet(image, i) {
			r.flags |= stored
		}
	}
}

// Merge adds a member's image: its dirty regions need a sync. A nil image is all dirty.
func (m *Map) Merge(image []byte) {
	for i := range m.regions {
		if image == nil || isSet(image, i) {
			m.spoil(&m.regions[i])
		}
	}
}

func isSet(image []byte, index int) bool { return image[index/8]&(1<<(index%8)) != 0 }

// Spoil records that the members may differ in a range.
func (m *Map) Spoil(offset, length int64) {
	regions := m.covering(offset, length)
	for i := range regions {
		m.spoil(&regions[i])
	}
}

// SpoilAll calls for a full sync.
func (m *Map) SpoilAll() { m.Spoil(0, m.columnBytes) }

// SpoilDirty calls for a sync of all that was written since it was last known to
// be durable on both members.
func (m *Map) SpoilDirty() {
	for i := range m.regions {
		if m.regions[i].flags&dirty != 0 {
			m.spoil(&m.regions[i])
		}
	}
}

func (m *Map) spoil(r *region) {
	if r.flags&unsynced == 0 {
		m.unsyncedCount, m.frozen = m.unsyncedCount+1, nil
	}
	r.flags = r.flags&^copying | dirty | unsynced
}

func (m *Map) settle(r *region) {
	if r.flags&unsynced != 0 {
		m.unsyncedCount, m.frozen = m.unsyncedCount-1, nil
	}
	r.flags &^= copying | unsynced
}

// Clean reports whether no region of a range is dirty.
func (m *Map) Clean(offset, length int64) bool {
	return !slices.ContainsFunc(m.covering(offset, length), func(r region) bool { return r.flags&dirty != 0 })
}

// Marks reports whether an image has a region of a range dirty. A nil image has all.
func (m *Map) Marks(image []byte, offset, length int64) bool {
	return image == nil || marks(image, m.regionBytes, offset, length)
}

func marks(image []byte, regionBytes, offset, length int64) bool {
	for i := offset / regionBytes; i <= min((offset+length-1)/regionBytes, 8*Bytes-1); i++ {
		if isSet(image, int(i)) {
			return true
		}
	}
	return false
}

// Include calls for a sync of what is dirty in a map of the same column.
func (m *Map) Include(other *Map) {
	for i := range m.regions {
		if other.regions[i].flags&dirty != 0 {
			m.spoil(&m.regions[i])
		}
	}
}

// Missed returns a new map that calls for a sync of what is dirty in this one.
func (m *Map) Missed() *Map {
	missed := New(m.columnBytes, m.regionBytes)
	missed.Include(m)
	return missed
}

// Retain cleans the idle regions that are clean in a map of the same column.
func (m *Map) Retain(other *Map) {
	for i := range m.regions {
		if r := &m.regions[i]; other.regions[i].flags&dirty == 0 && r.writes == 0 {
			m.settle(r)
			r.flags = 0
		}
	}
}

// Unsynced is the regions in which the members may differ, at one moment. It never changes.
// The zero value has none.
type Unsynced struct {
	// Bytes is how much is left to sync.
	Bytes       int64
	regionBytes int64
	image       []byte
}

// Overlaps reports whether the members may differ in a range.
func (u *Unsynced) Overlaps(offset, length int64) bool {
	return u.Bytes > 0 && marks(u.image, u.regionBytes, offset, length)
}

// Unsynced is cheap unless the answer has changed.
func (m *Map) Unsynced() Unsynced {
	if m.unsyncedCount == 0 {
		return Unsynced{}
	}
	if m.frozen == nil {
		m.frozen = &Unsynced{Bytes: int64(m.unsyncedCount) * m.regionBytes, regionBytes: m.regionBytes, image: make([]byte, Bytes)}
		m.fill(m.frozen.image, unsynced)
		if m.regions[len(m.regions)-1].flags&unsynced != 0 {
			m.frozen.Bytes -= int64(len(m.regions))*m.regionBytes - m.columnBytes
		}
	}
	return *m.frozen
}

// NextUnsynced returns the first unsynced region that starts at or after from.
func (m *Map) NextUnsynced(from int64) (offset, length int64, found bool) {
	for i := (from + m.regionBytes - 1) / m.regionBytes; m.unsyncedCount > 0 && i < int64(len(m.regions)); i++ {
		if m.regions[i].flags&unsynced != 0 {
			offset = i * m.regionBytes
			return offset, min(m.regionBytes, m.columnBytes-offset), true
		}
	}
	return 0, 0, false
}

// BeginSync notes that the region at offset is being made equal, if it needs that.
func (m *Map) BeginSync(offset int64) {
	if r := &m.regions[offset/m.regionBytes]; r.flags&unsynced != 0 {
		r.flags |= copying
	}
}

// EndSync records that the region from BeginSync was made equal, unless it was
// spoiled meanwhile. It stays dirty until a sweep has flushed it.
func (m *Map) EndSync(offset int64) {
	if r := &m.regions[offset/m.regionBytes]; r.flags&copying != 0 {
		m.settle(r)
	}
}

// BeginSweep lists the dirty regions that are in sync and idle. Unless eager, a
// region must have been idle since the previous sweep. The caller flushes both
// members, then calls EndSweep.
func (m *Map) BeginSweep(eager bool) (idle []int) {
	for i := range m.regions {
		r := &m.regions[i]
		if r.flags&(dirty|unsynced) == dirty && r.writes == 0 && (eager || r.flags&recent == 0) {
			idle = append(idle, i)
		}
		r.flags &^= recent
	}
	return idle
}

// EndSweep cleans those of the listed regions that have stayed idle.
func (m *Map) EndSweep(idle []int) {
	for _, i := range idle {
		if r := &m.regions[i]; r.flags&(recent|unsynced) == 0 {
			r.flags &^= dirty | stored
		}
	}
}
