package bitmap

// Storing a bit flushes a disk's whole write cache, and the disk idles while that fills again. A
// sequential writer would pay that for every region, so its bits are set several at a time.
const (
	// maxAheadBytes take a hard disk two seconds. After a crash they are resynced, and unverified
	// until then, although nothing was written there.
	maxAheadBytes   = 512 << 20
	maxAheadRegions = 8
	// A writer earns aheadPerFilled regions for each that it has just filled.
	aheadPerFilled = 4
)

// NoteData follows BeginWrite for a write that carries data.
func (m *Map) NoteData(offset, length int64) {
	for end := offset + length; offset < end; {
		index := offset / m.regionBytes
		next := min(end, (index+1)*m.regionBytes)
		if r := &m.regions[index]; !m.rewritten(*r) {
			r.writtenKiB += int32((next - offset) >> 10)
		}
		offset = next
	}
}

func (m *Map) rewritten(r region) bool { return int64(r.writtenKiB)<<10 > m.regionBytes }

// filled allows for the last writes of a deep queue, which may come after the next region's first.
func (m *Map) filled(r region) bool {
	return int64(r.writtenKiB)<<10 >= m.regionBytes-m.regionBytes/8 && !m.rewritten(r)
}

// SetAhead marks the regions that sequential writers are about to reach, up to limit for each, as
// if they had just been written. A writer shows as regions that were filled once, and then one that it is in.
func (m *Map) SetAhead(limit int) {
	limit = min(limit, maxAheadRegions, int(maxAheadBytes/m.regionBytes))
	filledBefore, ahead := 0, 0
	for i := range m.regions {
		r := &m.regions[i]
		isHead := r.flags&recent != 0 && r.writtenKiB > 0 && !m.rewritten(*r)
		if ahead > 0 && r.writtenKiB == 0 {
			r.flags |= dirty | recent
		}
		if ahead--; isHead {
			ahead = max(ahead, min(aheadPerFilled*filledBefore, limit))
		}
		if filledBefore++; !m.filled(*r) {
			filledBefore = 0
		}
	}
}
