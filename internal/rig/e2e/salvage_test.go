package e2e

import "testing"

func TestALostBlockIsListedAfterARestartAndCanBeSalvaged(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy", "qemu-io")
	s.createFilled(twoNewDisks)
	// The same byte of block 1000 goes wrong on both mirrors.
	s.run(`dd if=want of=block bs=4K skip=1000 count=1 status=none; head -c 1 block | tr '\0-\377' '\1-\377\0' >byte
for disk in a.img b.img; do dd if=byte of=$disk bs=4K seek=1256 conv=notrunc status=none; done`)
	server := s.serve("--disks a.img,b.img")
	s.fails(1, "ssrd scrub", "offset 4096000, which is byte 5144576 of slot 0 and 1", "ssrd salvage")
	server.stop()

	s.serve("--disks a.img,b.img")
	s.until("the lost block is listed", func() bool { return s.status().LostBytes == 4096 })
	s.contains(s.run("ssrd salvage 4096000"), "salvage-4096000-1.bin: 4096 bytes from a.img", "salvage-4096000-2.bin", "No checksum vouches")
	s.run("cmp -i 1 block salvage-4096000-1.bin; cmp -i 1 block salvage-4096000-2.bin")
	s.fails(1, "ssrd salvage 4096000", "exists", "--output")
	s.fails(1, "ssrd salvage 1T", "outside the volume")
	s.fails(1, "ssrd salvage x", "OFFSET")
	s.fails(1, `qemu-io -r -f raw -c 'read 4096000 4096' "$uri" >&2`, "Input/output error")
	s.run(`qemu-io -f raw -c 'write -s block 4096000 4096' "$uri"; ssrd clear; ssrd status --check; ` + intact)
}
