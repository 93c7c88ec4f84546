package layout

import "testing"

func TestLocate(t *testing.T) {
	l := Layout{ChunkBytes: 4, Columns: 3}
	for volumeOffset, want := range map[int64][2]int64{0: {0, 0}, 5: {1, 1}, 11: {2, 3}, 12: {0, 4}, 30: {1, 10}} {
		column, offset := l.Locate(volumeOffset)
		if int64(column) != want[0] || offset != want[1] || l.VolumeOffset(column, offset) != volumeOffset {
			t.Errorf("byte %d is in column %d at %d, want %v", volumeOffset, column, offset, want)
		}
	}
	if exact, over := l.ColumnBytes(24), l.ColumnBytes(25); exact != 8 || over != 12 {
		t.Errorf("columns of %d and %d bytes", exact, over)
	}
}

// Every small range is tried: its spans and fragments must put each byte where Locate does.
func TestSpansAgreeWithLocate(t *testing.T) {
	volume := make([]byte, 40)
	for i := range volume {
		volume[i] = byte(i)
	}
	for columns := 1; columns <= 4; columns++ {
		for start := range volume {
			for end := start + 1; end <= len(volume); end++ {
				checkRange(t, Layout{ChunkBytes: 4, Columns: columns}, volume[start:end])
			}
		}
	}
}

func checkRange(t *testing.T, l Layout, data []byte) {
	offset, length := int64(data[0]), int64(len(data))
	dealt := make([][]byte, l.SpanCount(offset, length))
	l.Deal(offset, [][]byte{data[:length/3], data[length/3:]}, func(index int, fragment []byte) {
		dealt[index] = append(dealt[index], fragment...)
	})
	for index, content := range dealt {
		span := l.Span(offset, length, index)
		if span.Length == 0 || span.Length != int64(len(content)) {
			t.Fatalf("%+v, %d+%d: %+v got %v", l, offset, length, span, content)
		}
		for i, value := range content {
			if column, at := l.Locate(int64(value)); column != span.Column || at != span.ColumnOffset+int64(i) {
				t.Fatalf("%+v, %d+%d: %+v got %v", l, offset, length, span, content)
			}
		}
	}
}
