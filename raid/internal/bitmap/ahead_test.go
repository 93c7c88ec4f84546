package bitmap

import "testing"

const mib = 1 << 20

// write reports whether the bitmap had to be stored first.
func write(m *Map, offset, length int64) (stored bool) {
	ready := m.BeginWrite(offset, length)
	if m.NoteData(offset, length); !ready {
		m.SetAhead(maxAheadRegions)
		m.Stored(image(m))
	}
	m.EndWrite(offset, length)
	return !ready
}

func dirtyRegions(m *Map) (count int) {
	for _, r := range m.regions {
		if r.flags&dirty != 0 {
			count++
		}
	}
	return count
}

func sweep(m *Map) {
	m.SetAhead(maxAheadRegions)
	m.EndSweep(m.BeginSweep(false))
}

func TestSequentialWritersSeldomWaitForABit(t *testing.T) {
	const regionBytes, regions = 64 * mib, 50
	for writers, want := range map[int64]int{1: 8, 8: 8 + 8 + 6} {
		m, stores := New(1<<40, regionBytes), 0
		for offset := int64(0); offset < regions*regionBytes; offset += mib {
			for writer := range writers {
				if write(m, writer<<36+offset, mib) {
					stores++
				}
			}
		}
		if stores > want {
			t.Errorf("%d writers caused %d stores, not %d", writers, stores, want)
		}
	}
}

func TestBitsAheadLastAsLongAsTheirWriter(t *testing.T) {
	m := New(1<<40, 64*mib)
	write(m, 0, 64*mib)
	write(m, 64*mib, mib)
	for i := range int64(2) {
		sweep(m)
		write(m, (65+i)*mib, mib)
	}
	if m.Clean(5*64*mib, 1) || !m.Clean(6*64*mib, 1) {
		t.Errorf("%d regions are dirty", dirtyRegions(m))
	}
	sweep(m)
	if sweep(m); dirtyRegions(m) != 0 {
		t.Errorf("%d regions stay dirty", dirtyRegions(m))
	}
}

func TestOnlyAStreamHasBitsSetAhead(t *testing.T) {
	for name, c := range map[string]struct {
		regionBytes int64
		writes      [][2]int64
		want        int
	}{
		"scattered":         {64 * mib, [][2]int64{{0, mib}, {64 * mib, mib}, {128 * mib, mib}}, 3},
		"a hot area":        {64 * mib, [][2]int64{{0, 64 * mib}, {0, 64 * mib}, {64 * mib, mib}}, 2},
		"a long stream":     {64 * mib, [][2]int64{{0, 641 * mib}}, 11 + 8},
		"in larger regions": {256 * mib, [][2]int64{{0, 513 * mib}}, 3 + 2},
		"in the largest":    {1 << 30, [][2]int64{{0, 1025 * mib}}, 2},
		"at the end":        {64 * mib, [][2]int64{{1<<40 - 192*mib, 65 * mib}}, 3},
	} {
		m := New(1<<40, c.regionBytes)
		for _, w := range c.writes {
			write(m, w[0], w[1])
		}
		if got := dirtyRegions(m); got != c.want {
			t.Errorf("%s: %d regions are dirty, not %d", name, got, c.want)
		}
	}
}
