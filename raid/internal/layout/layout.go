// Package layout maps volume offsets to columns and back. It does no I/O.
//
// Chunks are dealt to the columns in turn, and one chunk from each makes a row.
// A column is one member in RAID 0 and a mirrored pair in RAID 10.
//
//	         column 0  column 1
//	row 0    chunk 0   chunk 1
//	row 1    chunk 2   chunk 3
//
// A column offset counts from the start of a member's data area. The part of any
// volume range that falls in one column is contiguous there.
package layout

// Layout is the shape of a volume.
type Layout struct {
	ChunkBytes int64
	Columns    int
}

// Span is the part of a volume range that falls in one column.
type Span struct {
	Column       int
	ColumnOffset int64
	Length       int64
}

// RowBytes is the length of one row in the volume.
func (l Layout) RowBytes() int64 { return l.ChunkBytes * int64(l.Columns) }

// Locate finds the byte at volumeOffset.
func (l Layout) Locate(volumeOffset int64) (column int, columnOffset int64) {
	chunk, columns := volumeOffset/l.ChunkBytes, int64(l.Columns)
	return int(chunk % columns), chunk/columns*l.ChunkBytes + volumeOffset%l.ChunkBytes
}

// VolumeOffset is the inverse of Locate.
func (l Layout) VolumeOffset(column int, columnOffset int64) int64 {
	row := columnOffset / l.ChunkBytes
	return row*l.RowBytes() + int64(column)*l.ChunkBytes + columnOffset%l.ChunkBytes
}

// BytesBefore counts the bytes of a column that lie before volumeOffset.
func (l Layout) BytesBefore(column int, volumeOffset int64) int64 {
	inChunk := volumeOffset%l.RowBytes() - int64(column)*l.ChunkBytes
	return volumeOffset/l.RowBytes()*l.ChunkBytes + min(max(inChunk, 0), l.ChunkBytes)
}

// ColumnBytes is the room that every column needs, in whole chunks.
func (l Layout) ColumnBytes(volumeBytes int64) int64 {
	return (volumeBytes + l.RowBytes() - 1) / l.RowBytes() * l.ChunkBytes
}

// SpanCount is the number of columns that a non-empty range touches.
func (l Layout) SpanCount(volumeOffset, length int64) int {
	chunks := (volumeOffset+length-1)/l.ChunkBytes - volumeOffset/l.ChunkBytes + 1
	return int(min(chunks, int64(l.Columns)))
}

// Span returns one of a range's spans. Span 0 holds its first byte.
func (l Layout) Span(volumeOffset, length int64, index int) Span {
	column := int((volumeOffset/l.ChunkBytes + int64(index)) % int64(l.Columns))
	start := l.BytesBefore(column, volumeOffset)
	return Span{column, start, l.BytesBefore(column, volumeOffset+length) - start}
}

// Deal cuts the buffers of a range at chunk edges, and gives each fragment, in
// order, to the span that it belongs to.
func (l Layout) Deal(volumeOffset int64, buffers [][]byte, give func(spanIndex int, fragment []byte)) {
	index, room := 0, l.ChunkBytes-volumeOffset%l.ChunkBytes
	if l.Columns == 1 {
		room = 1 << 62 // every chunk adjoins the last
	}
	for _, buffer := range buffers {
		for len(buffer) > 0 {
			length := min(room, int64(len(buffer)))
			give(index, buffer[:length])
			buffer = buffer[length:]
			if room -= length; room == 0 {
				index, room = (index+1)%l.Columns, l.ChunkBytes
			}
		}
	}
}
