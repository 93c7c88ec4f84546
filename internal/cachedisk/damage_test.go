package cachedisk_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"syscall"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// selfChecked returns a block that ends with its own CRC-32C, as some of ext4's do. The
// CRC-32C of every such block is the same.
func selfChecked(fill byte) []byte {
	p := bytes.Repeat([]byte{fill}, 4*kib-4)
	return binary.LittleEndian.AppendUint32(p, crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli)))
}

func TestOneSelfCheckedBlockDoesNotPassForAnother(t *testing.T) {
	t.Run("in a torn record", func(t *testing.T) {
		r := newRig(t, cachedisk.WriteBack).open()
		r.crash(func() { r.must(blockdev.WriteAt(r.cache, selfChecked(1), 0)) })
		for _, ssd := range r.ssds {
			ssd.Poke(selfChecked(2), logOffset+4*kib) // from the lap before
		}
		r.open().check(0, 4*kib)
	})
	t.Run("in the read cache", func(t *testing.T) {
		r := newRig(t, cachedisk.WriteThrough)
		r.config.Disks = []string{"x"}
		r.open().must(blockdev.WriteAt(r.cache, selfChecked(1), 0))
		copy(r.want, selfChecked(1))
		r.check(0, 4*kib)
		r.check(0, 4*kib)
		r.close()
		r.ssds["x"].Poke(selfChecked(2), int64(bytes.Index(r.ssds["x"].Peek(0, ssdBytes), selfChecked(1))))
		r.open().check(0, 4*kib)
		if bad := r.cache.Status().Reads.BadHits; bad != 1 {
			t.Errorf("%d bad hits", bad)
		}
	})
}

// detachOnceRepaired passes over the failure of a try that began before the repair.
func (r *rig) detachOnceRepaired() {
	r.t.Helper()
	err := r.cache.Detach(context.Background())
	if errors.Is(err, raid.ErrWriteLog) {
		err = r.cache.Detach(context.Background())
	}
	r.must(err)
}

func TestAStuckLogKeepsRoomForItsRemedy(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.config.LogBytes = mib
	r.open().crash(func() {
		r.write(8*mib, 4*kib, 1)
		r.must(blockdev.Flush(r.cache))
		for i := range int64(10) {
			r.write(i*64*kib, 64*kib, 2)
		}
	})
	r.damage("x", logOffset+4*kib)
	r.damage("y", logOffset+4*kib)
	r.open().close() // a log that is stuck, but flushed, is no error
	r.open()
	for r.cache.Status().Log.DirtyBytes > 4*kib {
		r.wantError(r.cache.Detach(context.Background()), raid.ErrWriteLog)
	}

	var err error
	for offset := int64(0); err == nil && offset < 640*kib; offset += 4 * kib {
		err = blockdev.WriteAt(r.cache, r.want[offset:][:4*kib], offset)
	}
	r.wantError(err, syscall.EIO, "offset 8388608")
	r.write(8*mib, 4*kib, 3)
	r.detachOnceRepaired()
	r.close()
	r.checkMembers()
}

func TestPartOfABlockThatTheMembersHaveLost(t *testing.T) {
	for name, free := range map[string]func(*rig){
		"overwritten": func(r *rig) { r.write(8*mib, 4*kib, 3) },
		"given up": func(r *rig) {
			r.close()
			r.config.AcceptLoss = true
			r.must(r.open().cache.Detach(context.Background()))
			if lost := r.cache.Status().Log.LostBytes; lost != 4*kib {
				r.t.Errorf("%d bytes are said to be lost", lost)
			}
			r.wantError(blockdev.ReadAt(r.cache, make([]byte, 4*kib), 8*mib), blockdev.ErrNoGoodCopy)
			r.write(8*mib, 4*kib, 3)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, cachedisk.WriteBack).open()
			r.write(8*mib, 4*kib, 0x5a)
			r.close()
			members := r.readMembers()
			for _, content := range members {
				if at := bytes.Index(content, r.want[8*mib:][:4*kib]); at >= 0 {
					content[at] ^= 1
				}
			}
			r.writeMembers(members)

			r.open().write(8*mib+3584, 9*kib, 2) // its neighbours must not be lost with it
			r.wantError(r.cache.Detach(context.Background()), raid.ErrWriteLog, "offset 8388608", "lost the rest")
			free(r)
			r.detachOnceRepaired()
			r.close()
			r.checkMembers()
		})
	}
}
