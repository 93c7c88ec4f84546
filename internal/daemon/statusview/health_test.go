package statusview

import (
	"strings"
	"testing"
	"time"

	"ssrd/internal/daemon/control"
	"ssrd/raid"
)

func TestHealthOfAnAgeingArray(t *testing.T) {
	status := raid.Status{
		State: raid.StateRebuilding, Level: raid.Level10, SizeBytes: 4 << 40, ChunkBytes: 512 << 10, LostBytes: 10 * 4096,
		Members: []raid.MemberStatus{
			{Slot: 0, Path: "a", State: raid.MemberActive, Worn: true, Repairs: 25, ChecksumMismatches: 3, ChecksumHealed: 2},
			{Slot: 1, Path: "b", State: raid.MemberActive, Slow: true},
			{Slot: 2, Path: "c", State: raid.MemberActive, Successor: "e", SuccessorProblem: "not found"},
			{Slot: 3, Path: "d", State: raid.MemberActive},
		},
		Checksums: &raid.ChecksumStatus{CoveredBytes: 1 << 40, StaleBytes: 64 << 20},
		LastScrub: &raid.ScrubResult{Ended: time.Unix(86400, 0).UTC(), MismatchBytes: 12288, RepairedBytes: 8192, UnreadableBytes: 40960},
	}
	for i := range int64(10) {
		status.Lost = append(status.Lost, raid.Range{Offset: i << 20, Length: 4096})
	}
	got := Page{Now: control.Status{Status: status}}.String()
	for _, want := range []string{
		"chunks\nLOST: 40 KiB have no good copy",
		"  4096 bytes at volume offset 7340032, which is byte 4718592 of slot 0 and 1\n  and 8.0 KiB more",
		"Slot 0 is worn, and is read last: other copies made good 25 bad reads\n  To swap it, leave it connected and run: ssrd replace 0 DISK\n",
		"Slot 0 returned wrong bytes: 3 blocks found, 2 healed\n",
		"Slot 1 is slow",
		"The successor for slot 2 is out: not found\n  To go on: ssrd replace 2 DISK. To give up: ssrd replace --cancel 2\n",
		"Checksums: 1.0 TiB covered, 25% of the volume; 64 MiB are unverified until their resync\n",
		"Last scrub: 1970-01-02T00:00:00Z, repaired 8.0 KiB; 40 KiB had no good copy; 4.0 KiB differ",
		"1     active, slow",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from\n%s", want, got)
		}
	}
}

func TestStatusSaysWhatTheChecksumsLack(t *testing.T) {
	for want, s := range map[string]raid.Status{
		"ssrd upgrade ends both":             {FormatVersion: 2, Checksums: &raid.ChecksumStatus{WeakBytes: 4096}},
		"4.0 KiB still have the weaker kind": {FormatVersion: 3, Checksums: &raid.ChecksumStatus{WeakBytes: 4096}},
		"3 blocks matched none":              {FormatVersion: 3, Checksums: &raid.ChecksumStatus{AdoptedBlocks: 3}},
	} {
		if got := coverage(s); !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}
