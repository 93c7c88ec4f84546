package e2e

import (
	"fmt"
	"slices"
	"testing"

	"ssrd/raid"
)

// fill writes random bytes over the whole volume, and keeps them in the file "want".
const fill = `head -c "$(nbdinfo --size "$uri")" /dev/urandom >want && nbdcopy --flush want "$uri"`

// intact compares the volume with what fill wrote.
const intact = `nbdcopy "$uri" - | cmp - want`

// rot overwrites blocks of a member behind ssrd's back. They count from the start of its data.
func rot(disk string, firstBlock, count int) string {
	return fmt.Sprintf("dd if=/dev/urandom of=%s bs=4K seek=%d count=%d conv=notrunc status=none", disk, 256+firstBlock, count)
}

// createFilled leaves a stopped array that holds the file "want".
func (s *sandbox) createFilled(flags string) {
	s.Helper()
	s.run("ssrd serve " + flags + " --run '" + fill + "'")
}

func TestSwapKeepsTheOldDiskServingAndResumes(t *testing.T) {
	for _, level := range []string{"0", "10"} {
		t.Run("raid"+level, func(t *testing.T) {
			s := newSandbox(t, "nbdinfo", "nbdcopy")
			s.createFilled("--disks a.img,b.img --size 16M --raid " + level)
			server := s.serve("--disks a.img,b.img --rebuild-rate 64K")
			s.contains(s.run("ssrd replace b.img new.img --no-wait 2>&1"), "Swapping", "needs both")
			if m := s.status().Members[1]; m.Path != "b.img" || m.State != raid.MemberActive || m.Successor != s.path("new.img") {
				t.Fatalf("slot 1 is %+v", m)
			}
			s.contains(s.run("ssrd status; ssrd examine new.img"), "1     successor", "successor for slot 1")
			s.run(fill + "; " + intact)
			server.stop()

			server = s.serve("--disks a.img,b.img,new.img")
			if m := s.untilState(raid.StateClean).Members[1]; m.Path != "new.img" || m.Successor != "" {
				t.Fatalf("slot 1 is %+v", m)
			}
			server.stop()
			s.run("rm b.img")
			s.serve(map[string]string{"0": "--disks a.img,new.img", "10": "--disks new.img --degraded"}[level])
			s.run(intact)
		})
	}
}

func TestSwapCanBeCancelled(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	server := s.serve("--disks a.img,b.img --rebuild-rate 64K")
	s.fails(1, "ssrd replace --cancel 1", "no successor")
	s.fails(1, "ssrd replace --cancel 1 new.img", "usage")
	s.run("ssrd replace 1 new.img --no-wait; ssrd replace --cancel new.img; ssrd status --check; ssrd wipe --yes new.img")
	server.stop()
	s.serve("--disks a.img,b.img")
	s.run("ssrd status --check; ssrd fail a.img; " + intact)
}

func TestCorruptionIsHealedAndReported(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.run(rot("a.img", 100, 3) + "; " + rot("b.img", 2000, 2))
	server := s.serve("--disks a.img,b.img --metrics 127.0.0.1:0")
	s.contains(s.run("ssrd scrub"), "repaired 20 KiB")
	s.fails(1, "ssrd status --check")
	s.contains(s.run("ssrd status"), "Slot 0 returned wrong bytes: 3 blocks found, 3 healed", "Slot 1 returned wrong bytes: 2 blocks found, 2 healed")
	s.contains(server.metrics(), `ssrd_member_checksum_mismatches_total{slot="0"} 3`, `ssrd_member_checksum_healed_total{slot="1"} 2`,
		"ssrd_scrub_repaired_bytes 20480", "ssrd_scrub_unrepaired_bytes 0", "ssrd_checksums_enabled 1")
	server.stop()
	s.contains(s.run("ssrd examine a.img; ssrd serve --disks a.img,b.img --run 'ssrd status'"), "Last scrub  20", "Last scrub: 20", "repaired 20 KiB")
	s.run("cmp --ignore-initial 1M:0 --bytes 16M a.img want; cmp --ignore-initial 1M:0 --bytes 16M b.img want")
}

func TestWornMemberStaysInAndIsReported(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	for window := range 30 {
		s.run(rot("b.img", window*128, 1))
	}
	server := s.serve("--disks a.img,b.img --metrics 127.0.0.1:0")
	s.contains(s.run("ssrd scrub; ssrd status"), "ATTENTION", "Slot 1 is worn", "active, worn")
	s.contains(server.metrics(), `ssrd_member_worn{slot="0"} 0`, `ssrd_member_worn{slot="1"} 1`)
	s.fails(1, "ssrd status --check")
	s.run("ssrd replace b.img new.img; ssrd status --check; " + intact)
}

func TestScrubOfRAID0SaysWhatIsLostUntilItIsWritten(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy", "qemu-io")
	s.createFilled("--raid 0 --disks a.img,b.img --size 16M")
	s.run(rot("b.img", 130, 2))
	const lostOffset = 3*512<<10 + 2*4096 // the second chunk of the second column
	server := s.serve("--disks a.img,b.img --metrics 127.0.0.1:0")
	s.fails(1, "ssrd scrub", "8.0 KiB had no good copy", fmt.Sprint("8192 bytes at volume offset ", lostOffset))
	s.fails(2, "ssrd status --check")
	if lost := s.status().Lost; !slices.Equal(lost, []raid.Range{{Offset: lostOffset, Length: 8192}}) {
		t.Errorf("lost: %v", lost)
	}
	s.contains(server.metrics(), "ssrd_lost_bytes 8192", "ssrd_scrub_unrepaired_bytes 8192")
	s.fails(1, fmt.Sprintf(`qemu-io -f raw "$uri" -c 'read %d 4k' >&2`, lostOffset), "Input/output error")
	s.run(fmt.Sprintf(`qemu-io -f raw "$uri" -c 'write -P 0 %d 8192'; ssrd clear; ssrd status --check; ssrd scrub`, lostOffset))
}

func TestRebuildSaysWhatItLostAndTheOldDiskBringsItBack(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.run(rot("a.img", 1000, 1))
	s.serve("--disks a.img --degraded")
	s.fails(1, "ssrd replace 1 new.img", "finished, but 4.0 KiB had no good copy", "4096 bytes at volume offset 4096000")
	s.contains(s.run("ssrd status"), "DAMAGED", "LOST: 4.0 KiB")
	before := s.snapshot()["b.img"]
	s.run("ssrd replace 1 b.img; ssrd clear; ssrd status --check; " + intact)
	if s.snapshot()["b.img"] != before {
		t.Error("the old disk was written")
	}
}

func TestScrubCanBeStopped(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	server := s.serve("--disks a.img,b.img --rebuild-rate 64K")
	s.fails(1, "ssrd scrub --stop", "no scrub is running")
	s.run("ssrd scrub --no-wait")
	s.fails(1, "ssrd grow --size 32M", "ssrd scrub --stop")
	s.contains(s.run("ssrd scrub --stop; ssrd status --check"), "stopped by an operator")
	server.stop()
	s.serve("--disks a.img,b.img")
	if status := s.status(); len(status.Tasks) > 0 || status.LastScrub != nil {
		t.Errorf("tasks %+v, last scrub %+v", status.Tasks, status.LastScrub)
	}
}

// TestMemberFormattedByAccident follows the runbook's two ways back.
func TestMemberFormattedByAccident(t *testing.T) {
	t.Run("from its mirror", func(t *testing.T) {
		s := newSandbox(t, "nbdinfo", "nbdcopy", "mkfs.ext4")
		s.createFilled(twoNewDisks)
		s.run("mkfs.ext4 -qF b.img")
		s.refuses(briefly+"--disks a.img,b.img", "b.img", "ext4")
		s.serve("--disks a.img --degraded")
		s.run("ssrd replace --force 1 b.img; ssrd fail 0; " + intact)
	})
	t.Run("with no mirror", func(t *testing.T) {
		s := newSandbox(t, "nbdinfo", "nbdcopy", "mkfs.ext4")
		s.createFilled("--raid 0 --disks a.img,b.img --size 24M")
		s.run("mkfs.ext4 -qF -E nodiscard b.img")
		s.refuses(briefly+"--disks a.img,b.img", "b.img", "former ssrd member")
		s.run(s.advised(briefly+"--disks a.img,b.img", "pick b.img"))
		s.serve("--disks a.img,b.img")
		s.fails(1, "ssrd scrub", "LOST")
		status := s.status()
		if status.LostBytes > status.SizeBytes/4 {
			t.Errorf("%d bytes are lost, far more than mkfs wrote", status.LostBytes)
		}
		// Once the listed ranges are restored, nothing else may differ.
		want, client := s.read("want"), s.dial()
		for _, r := range status.Lost {
			_, err := client.WriteAt([]byte(want[r.Offset:][:r.Length]), r.Offset)
			s.must(err)
		}
		s.run("ssrd clear; ssrd status --check; " + intact)
	})
}
