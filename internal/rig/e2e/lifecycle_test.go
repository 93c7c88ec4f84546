package e2e

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"testing"

	"ssrd/internal/base/shellquote"
	"ssrd/raid"
)

func (s *sandbox) scan(disks string) (arrays []raid.FoundArray) {
	s.Helper()
	s.must(json.Unmarshal([]byte(s.run("ssrd scan --json "+disks)), &arrays))
	return arrays
}

func TestUpgradeOfFormat1(t *testing.T) {
	s := newSandbox(t, "nbdcopy", "tar")
	fixture, err := filepath.Abs(repository + "/raid/testdata/format-1.tar.gz")
	s.must(err)
	s.run(shellquote.Join("tar", "--no-same-owner", "-xf", fixture))
	const disks = "raid10-0,raid10-1,raid10-2,raid10-3"
	s.refuses("ssrd upgrade raid10-0,raid10-1,raid10-2", "slot 3 is missing")
	server := s.serve("--disks " + disks)
	s.untilState(raid.StateClean)
	s.contains(s.run(`nbdcopy "$uri" want; ssrd status`), "Checksums: none")
	s.refuses("ssrd upgrade "+disks, "raid10-")
	server.stop()

	s.contains(s.run("ssrd upgrade "+disks), "ssrd scrub")
	server = s.serve("--disks " + disks)
	s.run("ssrd scrub; " + intact)
	if status := s.status(); status.FormatVersion != 3 || status.Checksums == nil || status.Checksums.CoveredBytes != status.SizeBytes {
		t.Fatalf("format %d, with checksums %+v for %d bytes", status.FormatVersion, status.Checksums, status.SizeBytes)
	}
	server.stop()
	s.run(rot("raid10-0", 3, 1))
	s.serve("--disks " + disks)
	s.contains(s.run("ssrd scrub; "+intact), "repaired 4.0 KiB")
}

func TestNewUUIDMakesACloneAnArrayOfItsOwn(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.run("cp a.img x.img; cp b.img y.img")
	before := s.scan("a.img b.img")[0].UUID
	printed := s.run("ssrd new-uuid x.img y.img")
	arrays := s.scan("a.img b.img x.img y.img")
	if len(arrays) != 2 || arrays[0].UUID != before || arrays[0].State != raid.StateClean || arrays[1].State != raid.StateClean {
		t.Fatalf("found %+v", arrays)
	}
	s.contains(printed, arrays[1].UUID)
	s.refuses(briefly+"--disks a.img,y.img", "different arrays")
	s.refuses("ssrd new-uuid a.img y.img", "different arrays")
	s.serve("--disks x.img,y.img")
	s.run(intact)
	s.refuses("ssrd new-uuid x.img y.img", "x.img")
}

func TestGrowUnderLoad(t *testing.T) {
	s := newSandbox(t, "fio", "nbdinfo", "qemu-io")
	server, book := s.serve(fourNewDisks), s.newLedger()
	s.fails(1, "ssrd grow --size 16M", "cannot shrink")
	s.fails(1, "ssrd grow --size 0", "cannot be 0")
	s.underLoad(book, func() { s.contains(s.run("ssrd grow --size 256M"), "256 MiB") })
	s.contains(s.run(`nbdinfo --size "$uri"; qemu-io -f raw "$uri" -c 'read -P 0 128M 4M' -c 'write -P 5 255M 1M'`), "268435456")
	s.untilState(raid.StateClean)

	s.fails(1, "truncate -s 200M a.img b.img c.img; ssrd grow", "no room")
	s.run("truncate -s 200M d.img; ssrd grow")
	sizeBytes := s.status().SizeBytes
	if sizeBytes < 390<<20 {
		t.Errorf("two columns of 200 MiB give %d bytes", sizeBytes)
	}
	server.stop()
	s.serve(fourNewDisks)
	if now := s.untilState(raid.StateClean).SizeBytes; now != sizeBytes {
		t.Errorf("the volume had %d bytes, and %d after a restart", sizeBytes, now)
	}
	book.check()
	s.run(`qemu-io -f raw "$uri" -c 'read -P 5 255M 1M'; ssrd scrub`)
}

func TestScanOnlyReads(t *testing.T) {
	s := newSandbox(t)
	s.run(briefly + "--raid 0 --disks x.img,y.img --size 16M; truncate -s 1M blank.img")
	s.serve(fourNewDisks)
	before := s.snapshot()
	arrays := s.scan("d.img blank.img c.img,a.img x.img")
	members := []raid.FoundMember{
		{Slot: 0, Path: "a.img", State: raid.MemberActive}, {Slot: 1, State: raid.MemberMissing},
		{Slot: 2, Path: "c.img", State: raid.MemberActive}, {Slot: 3, Path: "d.img", State: raid.MemberActive},
	}
	if len(arrays) != 2 || arrays[0].State != raid.StateDegraded || !slices.Equal(arrays[0].Members, members) || arrays[1].State != raid.StateFailed {
		t.Fatalf("found %+v", arrays)
	}
	s.contains(s.run("ssrd scan *.img"), s.status().UUID+"  CLEAN  32 MiB, RAID 10, checksums", "16 MiB, RAID 0", "slot 1   active      y.img")
	s.contains(s.run("ssrd scan blank.img; ssrd scan --json blank.img"), "No array", "[]")
	s.fails(1, "ssrd scan a.img absent.img", "absent.img")
	s.unchangedSince(before)
}

func TestArrayByNameAndMemberByPath(t *testing.T) {
	s := newSandbox(t)
	s.serve(fourNewDisks + ` --control "$XDG_RUNTIME_DIR/ssrd/data.sock"`)
	s.startServer(`exec ssrd serve --raid 10 --disks x.img,y.img --size 16M --socket other.sock --control "$XDG_RUNTIME_DIR/ssrd/logs.sock"`)
	s.fails(1, "ssrd status", "--array data", "--array logs")
	s.contains(s.run("ssrd status --array ssrd@logs.service"), "x.img")
	s.fails(1, "ssrd fail 0 --array dta", `"dta"`, "--array data")
	s.fails(1, "SSRD_CONTROL=$XDG_RUNTIME_DIR/ssrd/data.sock ssrd fail 0 --array ''", "not an array's name")
	s.fails(1, "ssrd fail x.img --array data", "not a member")
	s.contains(s.run("mkdir elsewhere; cd elsewhere; ln -s ../d.img link; ssrd fail link --array data"), "Slot 3 is out")
	s.contains(s.run("rm d.img; ssrd replace d.img new.img --array data"), "Rebuild of slot 3 finished")
	s.run("ssrd status --check --array data; ssrd status --check --array logs")
}

func TestServeByUUIDFindsAReplacementAndLeavesOtherDisksAlone(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.run(briefly + "--raid 10 --disks x.img,y.img --size 16M; truncate -s 20M new.img blank.img")
	const among = " --disks x.img,blank.img,new.img,b.img,y.img,a.img"
	s.refuses(briefly+"--raid 10 --uuid 11111111-2222-4333-8444-555555555555"+among, "11111111")
	flags, before := "--uuid "+s.scan("a.img")[0].UUID+among, s.snapshot()
	s.run("ssrd serve " + flags + " --run 'ssrd replace b.img new.img'")
	s.serve(flags)
	if status := s.status(); status.State != raid.StateClean || status.Members[1].Path != "new.img" {
		t.Fatalf("the array is %s, on %+v", status.State, status.Members)
	}
	s.run("ssrd fail 0; " + intact)
	after := s.snapshot()
	for _, disk := range []string{"x.img", "y.img", "blank.img"} {
		if after[disk] != before[disk] {
			t.Errorf("%s was written", disk)
		}
	}
}
