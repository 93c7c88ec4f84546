package cachedisk_test

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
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
