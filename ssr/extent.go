package ssr

const (
	// An extent this many times Read.SeekBytes loses 4% of the disks' time to seeks.
	maxExtentSeeks = 24
	// The next extent is asked for this many times Read.SeekBytes before the last one's
	// end, so that a disk can go straight on to it.
	leadSeeks = 6
	// While some disk is idle, a stream may be this many extents ahead, if at least
	// idleChance of the runs get that far.
	idleExtents = 2
	idleChance  = 0.75
	// A stream is not read ahead past a place that fewer than this share of the runs pass.
	minPassChance = 1.0 / 3
	// Extents end on a multiple of this, so that no layer below has to split a block.
	extentAlignBytes = 64 << 10
)

// extentEnd is batchEnd for a stream that waits for disks that seek. Such a stream gets
// one long extent at a time. usual is batchEnd's answer, which stands while runs are too
// short for that.
func (r *Recogniser) extentEnd(s *stream, read Read, floorBytes, usual int64) int64 {
	aheadBytes := s.ahead - s.position
	leadBytes := floorBytes + min(leadSeeks*read.SeekBytes, s.extentBytes*3/4)
	if s.extentBytes == 0 && usual == s.ahead ||
		s.extentBytes > 0 && aheadBytes >= leadBytes && (!read.DisksIdle || aheadBytes >= idleExtents*s.extentBytes) {
		return s.ahead
	}
	// An extent is called off about SeekBytes past its run's end: the disks hold some of it,
	// and are not quite in step.
	r.lengths.solve(read.SeekBytes, read.SeekBytes+pauseFactor*r.usualPauseBytes)
	wantBytes := min(r.lengths.bestFetch(s.runBytes+aheadBytes), maxExtentSeeks*read.SeekBytes, s.ceilingBytes)
	// Taking half of what is free gives each of n streams 1/(n+1) of the room. A
	// sixteenth is kept for streams that need no extents.
	extentBytes := min(wantBytes, (read.RoomBytes-read.RoomBytes/16-read.UnreadBytes)/2)

	chance := r.lengths.chanceToPass(s.runBytes, s.runBytes+aheadBytes)
	// Asking now saves a seek if the run goes on, and wastes the extent if it does not.
	pays := chance*float64(read.SeekBytes) >= (1-chance)*float64(extentBytes) || read.DisksIdle && chance >= idleChance
	if s.extentBytes > 0 && !read.Missed {
		cramped := extentBytes < min(wantBytes, s.extentBytes)/2
		if chance < minPassChance || aheadBytes >= floorBytes && (!pays || cramped) {
			return s.ahead
		}
	}
	if extentBytes < floorBytes || s.extentBytes == 0 && (!pays || extentBytes < max(read.SeekBytes/2, usual-s.ahead)) {
		s.extentBytes = 0
		return usual
	}
	s.extentBytes = extentBytes
	return (s.ahead + extentBytes + extentAlignBytes - 1) &^ (extentAlignBytes - 1)
}
