package superblock

import (
	"errors"
	"reflect"
	"testing"

	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/blockset"
)

// fullest has every section, each as long as it may be.
func fullest(members int) *Superblock {
	s := sample(members)
	s.Format, s.VolumeBytes, s.RegionBytes, s.FirstVolumeBytes = Version, MaxVolumeBytes, MaxVolumeBytes/MaxRegions, 4096
	s.Geometry, _ = s.WithTable(1 << 62)
	s.BackupOffset, s.FormerArray = s.Geometry.BackupOffset(s.RoomyBytes()), UUID{3}
	s.Scrub = Scrub{Running: true, Repair: true, Position: 1, Found: ScrubCounts{2, 3, 4}, EndedUnix: 5, Last: ScrubCounts{6, 7, 8}}
	s.Cache = CacheMark{Set: UUID{5}, Epoch: 1 << 63, LogTail: 1 << 62, Disks: 3, Log: true}
	s.Lineage = Lineage{Forgotten: 2, ForgottenWritten: 1}
	for i := range uint64(MaxRuns) {
		s.Lineage.Runs = append(s.Lineage.Runs, Run{^i, maxGeneration - i, i&1 != 0, i&2 != 0, i&4 != 0})
	}
	for column := range min(MaxExtras, members/2) {
		record := Slot{UUID{4, byte(column)}, Rebuilding, true, true, true, 1, 2}
		s.Extras = append(s.Extras, Extra{record, 2 * column, column&1 == 0, column&2 != 0})
	}
	for i := int64(s.MaxLostRanges()); i > 0; i-- {
		s.Lost = append(s.Lost, blockset.Range{Offset: s.ColumnBytes() - i*blockset.MaxRangeBytes, Length: blockset.MaxRangeBytes >> ((i - 1) % 17)})
	}
	return s
}

func TestTheLongestSectionsFit(t *testing.T) {
	for _, members := range []int{2, 8, 10, 16, MaxMembers} {
		want := fullest(members)
		block := encoded(want)
		if got, err := Decode(block); err != nil || !reflect.DeepEqual(got, want) || len(want.Lost) < 56 {
			t.Errorf("%d members: got %+v, %v; want %+v", members, got, err, want)
		}
		if probe.HasBootMark(block) {
			t.Errorf("%d members: it looks like a partition table", members)
		}
	}
}

func TestImpossibleSectionsAreDamage(t *testing.T) {
	for name, spoil := range map[string]func(*Superblock){
		"lost beyond the end":     func(s *Superblock) { s.Lost = blockset.Set{{Offset: s.ColumnBytes(), Length: 4096}} },
		"lost out of order":       func(s *Superblock) { s.Lost[0], s.Lost[1] = s.Lost[1], s.Lost[0] },
		"too many runs":           func(s *Superblock) { s.Lineage.Runs = append(s.Lineage.Runs, Run{}) },
		"two extras in a column":  func(s *Superblock) { s.Extras[1].Slot = 1 },
		"an extra with no column": func(s *Superblock) { s.Extras[1].Slot = 4 },
		"a table in the data":     func(s *Superblock) { s.Table.Offset -= TablePageBytes },
		"a table that overflows":  func(s *Superblock) { s.Table.Offset = nearTableOffset },
		"no backup":               func(s *Superblock) { s.BackupOffset = 0 },
	} {
		s := fullest(4)
		spoil(s)
		if _, err := Decode(encoded(s)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAnUnknownSectionIsSkipped(t *testing.T) {
	var s Superblock
	sections := appendSection(appendSection(nil, 999, uint64(1)), sectionFormerArray, UUID{5})
	if err := s.decodeSections(sections); err != nil || s.FormerArray != (UUID{5}) {
		t.Errorf("%+v, %v", s, err)
	}
	if err := s.decodeSections(sections[:len(sections)-1]); err == nil {
		t.Error("a section that is cut short was accepted")
	}
}

func TestALineageForgetsIdleRunsFirst(t *testing.T) {
	lineage := Lineage{}.Started(1)
	wrote := func() Run {
		run, _ := lineage.Latest()
		run.Written = true
		lineage = lineage.WithLatest(run)
		return run
	}
	first := wrote()
	for generation := range uint64(2 * MaxRuns) {
		lineage = lineage.Started(2 + generation)
	}
	if !lineage.Continues(first.Token, 0) || len(lineage.Runs) != MaxRuns || lineage.ForgottenWritten != 0 || lineage.Forgotten == 0 {
		t.Fatalf("%+v", lineage)
	}
	if wrote(); lineage.Continues(first.Token, 0) || !lineage.Continues(first.Token, 1) {
		t.Errorf("after a write: %+v", lineage)
	}
	for generation := range uint64(MaxRuns - 1) {
		lineage = lineage.Started(100 + generation)
		wrote()
	}
	if _, known := lineage.Find(first.Token); known || lineage.ForgottenWritten != first.Generation {
		t.Errorf("%+v", lineage)
	}
}

// FuzzSections mends the checksum, so that the checks behind it are reached.
func FuzzSections(f *testing.F) {
	for _, members := range []int{2, MaxMembers} {
		f.Add(encoded(fullest(members)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		block := make([]byte, Bytes)
		copy(block, input)
		reseal(block)
		s, err := Decode(block)
		if err != nil || s.IsClaim() {
			return
		}
		if again, err := Decode(encoded(s)); err != nil || again.Geometry != s.Geometry || again.Own() != s.Own() ||
			!reflect.DeepEqual(again.Lost, s.Lost) || !reflect.DeepEqual(again.Extras, s.Extras) || !reflect.DeepEqual(again.Lineage.Runs, s.Lineage.Runs) {
			t.Fatalf("%+v became %+v, %v", s, again, err)
		}
	})
}
