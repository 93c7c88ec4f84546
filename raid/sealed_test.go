package raid

import (
	"encoding/binary"
	"hash/crc32"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/superblock"
)

// A sealed block ends with its own CRC32C, as ext4's extent blocks do. In format 2 all its versions
// have the same checksum, so only their bytes tell them apart.

func (r *rig) sealedBlock() []byte {
	p := r.noise(block)
	binary.LittleEndian.PutUint32(p[block-4:], crc32.Checksum(p[:block-4], crc32.MakeTable(crc32.Castagnoli)))
	return p
}

// writeSealed puts a new version in the volume's first block.
func (r *rig) writeSealed() {
	r.Helper()
	p := r.sealedBlock()
	r.must(blockdev.WriteAt(r.volume, p, 0))
	copy(r.want, p)
}

// withSealedBlock runs a test on a clean mirror whose first block is sealed.
func withSealedBlock(t *testing.T, test func(r *rig)) {
	withRig(t, Level10, 2, func(r *rig) {
		r.createAs(formatTwo)
		if r.writeSealed(); checksum.CRC32C.Of(r.sealedBlock()) != checksum.CRC32C.Of(r.want[:block]) {
			r.Fatal("two sealed blocks have different checksums, so these tests show nothing")
		}
		r.restart()
		test(r)
	})
}

func TestAResyncMakesSealedBlocksEqual(t *testing.T) {
	withSealedBlock(t, func(r *rig) {
		r.write(block, block) // makes the region dirty
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpFlush}))
		r.crash()
		r.disks["b"].Poke(r.sealedBlock(), superblock.DataOffset) // a write that reached only b
		r.open()
		r.converge()
	})
}

func TestAScrubReportsSealedBlocksThatDifferAndBlamesNeither(t *testing.T) {
	withSealedBlock(t, func(r *rig) {
		r.misdirect("a", superblock.DataOffset, -1)
		r.writeSealed()
		if task := r.scrub(false); task.MismatchBytes != block || task.RepairedBytes != 0 || r.member(1).ChecksumMismatches != 0 {
			r.Errorf("%+v and %+v", task, r.member(1))
		}
		// The operator can still choose the disk that has the write.
		r.must(r.volume.Fail(0))
		r.verify()
	})
	withSealedBlock(t, func(r *rig) {
		r.misdirect("b", superblock.DataOffset, -1)
		r.writeSealed()
		if task := r.scrub(true); task.MismatchBytes != block || task.RepairedBytes != block {
			r.Errorf("%+v", task)
		}
		r.converge()
	})
}

func TestAMemberThatCatchesUpNeverKeepsItsOldSealedBlock(t *testing.T) {
	for name, fault := range map[string]func(r *rig){
		"from a healthy source":           func(*rig) {},
		"beside a bad sector of a source": func(r *rig) { r.spoil("a", block) },
		"while its source fails every read": func(r *rig) {
			r.disks["a"].FailIf(errInjected, func(q *blockdev.Request) bool { return q.Op == blockdev.OpRead })
		},
	} {
		t.Run(name, func(t *testing.T) {
			withSealedBlock(t, func(r *rig) {
				r.must(r.volume.Fail(1))
				r.writeSealed()
				r.pass(time.Minute) // lets the checksums reach the table
				fault(r)
				r.replace(1, "b")
				r.idle()
				r.disks["a"].Intercept(nil)
				r.pass(2 * time.Minute)
				r.converge()
			})
		})
	}
}
