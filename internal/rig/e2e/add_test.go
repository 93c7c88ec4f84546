package e2e

import "testing"

func TestAddAsksAndThenRestripesUnderAWriteLog(t *testing.T) {
	s := newSandbox(t, "nbdcopy", "nbdinfo", "jq")
	const serve = "ssrd serve --disks a,b --cache-disks ssd1,ssd2 --cache-mode writeback "
	s.run(`head -c 24M /dev/urandom >data; truncate -s 16M ssd1 ssd2`)
	s.run(serve + `--raid 10 --size 32M --run 'nbdcopy --flush data "$uri"'`)
	s.fails(1, serve+`--run 'echo n | ssrd add c d'`, "cannot be undone", "nothing was changed")
	s.fails(1, serve+`--run 'ssrd add --yes c ssd1'`, "ssd1 has another part")
	s.contains(s.run(serve+`--run 'ssrd add --dry-run c,d' && test ! -e c`), "c is created, for slot 2", "then has 64 MiB")

	s.run(serve + `--rebuild-rate 64K --run 'echo y | ssrd add --no-wait c d && ssrd add --pause && kill -KILL $PPID' || test $? = 137`)
	// The list lacks the new members from here on.
	s.contains(s.run(serve+"--check"), "slot 3   active")
	s.contains(s.run(serve+`--run 'ssrd status && ssrd replace 3 e'`), "Restripe: paused")
	s.run("rm d")
	s.contains(s.run(serve+`--run 'ssrd add --resume && ssrd status && nbdinfo --size "$uri" && nbdcopy "$uri" copy'`),
		"The volume now has 64 MiB", "CLEAN  64 MiB, RAID 10 on 4 disks, 512 KiB chunks, writeback cache", "\n67108864\n")
	s.run("truncate -s 64M data && cmp data copy")
}

func TestAddKeepsHolesAndAllocatedZeros(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	const allocatedMiB = "echo $(($(du -ck m? | tail -1 | cut -f1) / 1024))"
	s.run(`ssrd serve --raid 0 --disks m1,m2 --size 64M --run 'qemu-io -f raw -c "write 3M 8M" -c "write -z 30M 16M" "$uri"'`)
	before := s.run(allocatedMiB)
	s.run(`ssrd serve --disks m1,m2 --run 'ssrd add --yes m3'`)
	if after := s.run(allocatedMiB); before != "24\n" || after != before {
		t.Errorf("the members took %q MiB, and now take %q", before, after)
	}
}

func TestAddedMembersAreFoundUntilTheListHasThem(t *testing.T) {
	s := newSandbox(t)
	s.run(`ssrd serve --raid 0 --disks a,b --size 8M --run 'ssrd add --yes c d && ssrd replace 2 x && kill -KILL $PPID' || test $? = 137`)
	s.run("rm c && ssrd serve --disks a,b --run true && ssrd serve --disks a,b,x --run true && ssrd serve --disks b,x,a --run true")
	s.fails(1, "ssrd serve --disks a,b --run true", "slot 2 was not found")
}

func TestAnAdditionThatFailsLeavesTheNextStartAsItWas(t *testing.T) {
	s := newSandbox(t, "nbdkit")
	s.start("exec nbdkit -f -U disk.sock memory 16M")
	s.until("nbdkit listens", func() bool { return s.start("test -S disk.sock").wait() == 0 })
	s.fails(1, `ssrd serve --raid 10 --disks a,b --size 8M --run 'ssrd add --yes "nbd+unix:///x?socket=disk.sock" "nbd+unix:///y?socket=disk.sock"'`, "lead to the same disk")
	s.contains(s.run("ssrd serve --disks a,b --run 'ssrd status'"), "CLEAN  8.0 MiB, RAID 10 on 2 disks")
	s.fails(1, "ssrd serve --disks a,b --run 'ssrd add --yes c missing'", "a pair is added whole")
}

func TestACopyOfAnArrayLeavesTheOriginalsAddedDisksAlone(t *testing.T) {
	s := newSandbox(t)
	s.run(`ssrd serve --raid 0 --disks a,b --size 8M --run 'ssrd add --yes c' && cp a x && cp b y && md5sum c >sum`)
	s.fails(1, "ssrd serve --disks x,y --run true", "slot 2 was not found")
	s.run("md5sum -c sum")
}

func TestMissingIsAnEmptySlotUnlessThereIsSuchAFile(t *testing.T) {
	s := newSandbox(t)
	s.run("ssrd serve --raid 10 --disks a,missing --size 8M --run true && test ! -e missing")
	s.contains(s.run("ssrd serve --disks a,missing --run 'ssrd status'"), "DEGRADED", "no redundancy", "ssrd replace 1 DISK")
	s.run("truncate -s 8M b missing")
	s.contains(s.run("ssrd serve --raid 10 --disks b,missing --run 'ssrd status'"), "CLEAN")
}
