package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"ssrd/internal/rig/testtool"
)

// labelled is a new mirror on two loop devices, $a and $b.
type labelled struct {
	*sandbox
	files string
}

const onBoth = `--disks "$a,$b" `

func eachLabel(t *testing.T, test func(l labelled)) {
	for _, c := range []struct {
		size        string
		sectorBytes int
	}{{"100M", 512}, {"3T", 4096}, {"3T", 512}, {"20T", 4096}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			s := newSandbox(t, "losetup", "parted", "sfdisk", "partx", "blkid", "wipefs", "mdadm", "mkfs.ext4", "nbdcopy", "qemu-io")
			// ext4 has no file of 20 TiB.
			l := labelled{s, strings.TrimSpace(s.run("mktemp -d -p /dev/shm"))}
			defer s.run("rm -r " + l.files)
			for _, name := range []string{"a", "b"} {
				loop := s.start(fmt.Sprintf("cd %s; truncate -s %s %s; losetup --find --show --partscan --sector-size %d %[3]s", l.files, c.size, name, c.sectorBytes))
				if loop.wait() != 0 {
					testtool.Unavailable(t, "cannot make a loop device: "+loop.stderr.String())
				}
				s.environment = append(s.environment, name+"="+strings.TrimSpace(loop.stdout.String()))
				defer s.run("losetup --detach $" + name)
			}
			s.run(briefly + onBoth + "--raid 10 --assume-clean --checksums=false")
			test(l)
		})
	}
}

func (l labelled) wantTaken() {
	l.Helper()
	table := l.run("parted -sm $a unit B print free 2>&1")
	for _, free := range submatches(`(\d+)B:free;`, table) {
		if length, _ := strconv.ParseInt(free, 10, 64); length >= 1<<20 {
			l.Errorf("parted sees free space:\n%s", table)
		}
	}
	if strings.Contains(table, "Warning") || strings.Contains(table, "Error") {
		l.Error(table)
	}
	l.contains(l.run("sfdisk --verify $a"), "No errors detected")
}

func (l labelled) enlarge() {
	l.run("truncate -s +50G " + l.files + "/a; losetup --set-capacity $a")
}

func TestAMemberLooksTakenAndShowsNothing(t *testing.T) {
	eachLabel(t, func(l labelled) {
		l.wantTaken()
		l.fails(1, "parted -s $a mkpart primary 1MiB 100%")
		// The volume starts with a file system, and ends with md 0.90 superblocks at every place they could have.
		server := l.serve(onBoth)
		l.run(`mkfs.ext4 -q start 8M; nbdcopy start "$uri"
			printf '\xfc\x4e\x2b\xa9\0\0\0\0\x5a' >md; truncate -s 512 md
			qemu-io -f raw -c "write -s md $(($(nbdinfo --size "$uri") - 2097152)) 2M" "$uri"`)
		server.stop()
		l.run("partx --update $a")
		for _, device := range []string{"$a", "${a}p1"} {
			if found := l.run("blkid -p -o export " + device); strings.Contains(found, "USAGE=") {
				l.Errorf("blkid sees through %s:\n%s", device, found)
			}
		}
		l.fails(1, "mdadm --examine ${a}p1", "No md superblock")
		l.run("partx --delete $a; ssrd wipe --yes $a")
		if left := l.run("wipefs $a"); left != "" {
			l.Errorf("wiping has left:\n%s", left)
		}
	})
}

func TestToolsThatChangeNoPartitionAreHarmless(t *testing.T) {
	eachLabel(t, func(l labelled) {
		for _, tool := range []string{"true", "parted -s --fix $a print", "sfdisk --relocate gpt-bak-std $a", "wipefs --all --force $a"} {
			l.enlarge()
			l.run(tool + "; " + briefly + onBoth)
			l.wantTaken()
		}
		server := l.serve(onBoth + "--rebuild-rate 64K")
		l.enlarge()
		l.run("truncate -s +250G " + l.files + "/b; losetup --set-capacity $b; ssrd grow")
		l.wantTaken()
		server.stop()
	})
}

func TestToolsThatChangeThePartitionAreNoticed(t *testing.T) {
	eachLabel(t, func(l labelled) {
		l.run("head -c 1M $a >head; tail -c 1M " + l.files + "/a >tail")
		for _, tool := range []string{
			"parted -s $a rm 1", "parted -s $a mklabel gpt", "parted -s $a mklabel msdos", "echo ,50M | sfdisk -N 1 $a",
			"echo type=linux | sfdisk -N 1 $a", "partx --update $a; mkfs.ext4 -q -E nodiscard ${a}p1 1M",
		} {
			l.run(tool)
			l.fails(1, "ssrd examine $a", "written over a former ssrd member")
			l.run(`dd if=head of=$a conv=fsync; dd if=tail of=$a oflag=seek_bytes seek=$(($(blockdev --getsize64 $a) - 1048576)) conv=fsync; ssrd examine $a`)
		}
	})
}
