package header

// A cache disk is laid out like this:
//
//	0        4 KiB      1 MiB                                     end - 1 MiB
//	| label | header x2 | write log | saved index | lines ...     | unused |
//
// Data stays out of the first and last MiB, where other tools look for signatures.
const (
	MaxDisks     = 2
	MinDiskBytes = 4 << 20
	EdgeBytes    = 1 << 20
	LogOffset    = EdgeBytes

	MinLogBytes = 128 << 10
	// MaxLogBytes bounds the log's index, and the time to read it after a crash.
	MaxLogBytes = 4 << 30

	// LineBytes is the unit of the read cache, and SavedLineBytes its entry in the saved index.
	LineBytes      = 64 << 10
	SavedLineBytes = 80
)

// ValidLogBytes reports whether a log may have that size.
func ValidLogBytes(logBytes int64) bool {
	return MinLogBytes <= logBytes && logBytes <= MaxLogBytes && logBytes%LineBytes == 0
}

// RoomBytes is what a disk has for the log and the read cache together.
func RoomBytes(diskBytes int64) int64 { return (diskBytes - 2*EdgeBytes) / LineBytes * LineBytes }

// DefaultLogBytes is half of the room, up to MaxLogBytes.
func DefaultLogBytes(diskBytes int64) int64 {
	return min(RoomBytes(diskBytes)/2/LineBytes*LineBytes, MaxLogBytes)
}

// ReadArea is where one disk keeps its part of the read cache.
type ReadArea struct {
	SavedOffset, LinesOffset int64
	Lines                    int64
}

// ReadAreaOf gives the read cache whatever the log leaves.
func ReadAreaOf(diskBytes, logBytes int64) ReadArea {
	units := max(RoomBytes(diskBytes)-logBytes, 0) / LineBytes
	savedUnits := (units*SavedLineBytes + LineBytes - 1) / LineBytes
	savedOffset := LogOffset + logBytes
	return ReadArea{SavedOffset: savedOffset, LinesOffset: savedOffset + savedUnits*LineBytes, Lines: units - savedUnits}
}
