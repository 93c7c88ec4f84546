package bitmap

import "testing"

func image(m *Map) []byte {
	block := make([]byte, Bytes)
	m.Image(block)
	return block
}

func TestRegionBytes(t *testing.T) {
	for columnBytes, want := range map[int64]int64{4096: 1 << 20, 1 << 30: 32 << 20, 1 << 40: 64 << 20, 2 << 40: 64 << 20, 16<<40 + 1: 1 << 30} {
		if got := RegionBytes(columnBytes); got != want {
			t.Errorf("RegionBytes(%d) = %d, want %d", columnBytes, got, want)
		}
	}
}

func TestAWriteWaitsForAnImageThatHasItsBit(t *testing.T) {
	m := New(100, 10)
	m.BeginWrite(5, 10)
	earlier := image(m)
	m.BeginWrite(20, 1)
	m.Stored(earlier)
	if earlier[0] != 0b11 || !m.BeginWrite(0, 20) || m.BeginWrite(19, 2) {
		t.Errorf("image %08b, map %+v", earlier[0], m)
	}
}

func TestASweepClearsOnlyWhatStayedIdle(t *testing.T) {
	m := New(100, 10)
	m.BeginWrite(0, 40)
	m.EndWrite(0, 30) // region 3 is still being written
	if idle := m.BeginSweep(false); idle != nil {
		t.Fatalf("just written, yet idle: %v", idle)
	}
	idle := m.BeginSweep(false)
	m.BeginWrite(10, 1)
	m.EndWrite(10, 1)
	m.Spoil(20, 1)
	m.EndSweep(idle)
	if got := image(m)[0]; got != 0b1110 {
		t.Errorf("image %08b", got)
	}
}

func TestARegionSpoiledDuringItsSyncNeedsAnother(t *testing.T) {
	m := New(95, 10)
	m.Spoil(85, 10)
	for _, want := range []int64{80, 90} {
		m.BeginSync(want)
		if offset, length, _ := m.NextUnsynced(want - 5); offset != want || length != min(10, 95-want) {
			t.Fatalf("syncing %d+%d", offset, length)
		}
	}
	m.Spoil(90, 1)
	m.EndSync(80)
	m.EndSync(90)
	if u := m.Unsynced(); u.Bytes != 5 || u.Overlaps(0, 90) || !u.Overlaps(89, 2) {
		t.Errorf("%+v", m)
	}
}
