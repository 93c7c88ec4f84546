package writelog

const (
	// zoneBlocks are counted together, so that a long range is quick to rule out.
	zoneBlocks = 256
	// memoryPerBlock bounds the heap for each block of the ring: its slot, and its entries
	// in both maps and in a batch.
	memoryPerBlock = 96
)

// slot describes one block of the ring.
type slot struct {
	block   int64 // of the volume
	sum     uint32
	sectors uint8 // a bit for each that counts
	// live is set while the index leads here, and drained once the members were given it.
	live, drained bool
	leads         bool // it is the first block of a record
}

// entry is a block of the volume as the log has it.
type entry struct {
	block, position int64
	sum             uint32
	sectors         uint8
	// wasBad is set if the drain has failed on it before. flaw is set by fetch and writeOut.
	wasBad bool
	flaw   flaw
}

// index finds the newest data of each block that the log holds. The newest record of a
// block has all that the log knows of it, since a partial write takes in the one before.
type index struct {
	slots     []slot
	positions map[int64]int64 // by block
	zones     map[int64]int32 // live blocks, by zone
	undrained int64           // live blocks
	// bad has, by position, the undrained blocks on which the drain has failed. The members have
	// refused unwritable of them.
	bad        map[int64]flaw
	unwritable int
}

func newIndex(ringBlocks int64) *index {
	return &index{slots: make([]slot, ringBlocks), positions: map[int64]int64{}, zones: map[int64]int32{}, bad: map[int64]flaw{}}
}

func (x *index) at(position int64) *slot { return &x.slots[position%int64(len(x.slots))] }

func (x *index) entryAt(position int64) entry {
	s := x.at(position)
	return entry{block: s.block, position: position, sum: s.sum, sectors: s.sectors, wasBad: x.bad[position] != sound}
}

func (x *index) find(block int64) (entry, bool) {
	position, ok := x.positions[block]
	if !ok {
		return entry{}, false
	}
	return x.entryAt(position), true
}

// holds reports whether an entry is still the newest of its block.
func (x *index) holds(e entry) bool {
	position, ok := x.positions[e.block]
	return ok && position == e.position
}

// within returns the entries of the blocks [first, end), in order.
func (x *index) within(first, end int64) (entries []entry) {
	for block := first; block < end && len(x.positions) > 0; {
		zoneEnd := min(end, (block/zoneBlocks+1)*zoneBlocks)
		for left := x.zones[block/zoneBlocks]; left > 0 && block < zoneEnd; block++ {
			if e, ok := x.find(block); ok {
				entries = append(entries, e)
				left--
			}
		}
		block = zoneEnd
	}
	return entries
}

// apply takes in the next record.
func (x *index) apply(r *record) {
	*x.at(r.Position) = slot{leads: true}
	if r.Kind == cancelRecord {
		x.removeRange(r.FirstBlock, r.FirstBlock+r.Blocks)
		return
	}
	for i := range r.Blocks {
		block, position := r.FirstBlock+i, r.Position+1+i
		if older, ok := x.positions[block]; ok {
			x.kill(older)
		} else {
			x.zones[block/zoneBlocks]++
		}
		x.positions[block] = position
		*x.at(position) = slot{block: block, sum: r.sums[i], sectors: r.sectorsOf(i), live: true}
		x.undrained++
	}
}

func (x *index) removeRange(first, end int64) {
	for _, e := range x.within(first, end) {
		x.remove(e.position)
	}
}

// free forgets the positions [first, end).
func (x *index) free(first, end int64) {
	for position := first; position < end; position++ {
		x.remove(position)
	}
}

// remove forgets what is at a position, if it is live.
func (x *index) remove(position int64) {
	s := x.at(position)
	if !s.live {
		return
	}
	x.kill(position)
	delete(x.positions, s.block)
	zone := s.block / zoneBlocks
	if x.zones[zone]--; x.zones[zone] == 0 {
		delete(x.zones, zone)
	}
}

func (x *index) kill(position int64) {
	x.setDrained(position, true)
	x.at(position).live = false
}

func (x *index) setDrained(position int64, drained bool) {
	s := x.at(position)
	if !s.live || s.drained == drained {
		return
	}
	if s.drained = drained; drained {
		x.undrained--
		x.setFlaw(position, sound)
	} else {
		x.undrained++
	}
}

func (x *index) setFlaw(position int64, f flaw) {
	if x.bad[position] == unwritable {
		x.unwritable--
	}
	if f == unwritable {
		x.unwritable++
	}
	if f == sound {
		delete(x.bad, position)
	} else {
		x.bad[position] = f
	}
}
