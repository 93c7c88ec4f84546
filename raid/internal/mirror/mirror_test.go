package mirror

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"syscall"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// withMirrors runs a test on mirrors of one to five copies, which keep no metadata.
func withMirrors(t *testing.T, test func(t *testing.T, m *Mirror, disks []*testdisk.Disk)) {
	for width := 1; width <= 5; width++ {
		t.Run(fmt.Sprint(width), func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				geometry := superblock.Geometry{Mirrors: width, Members: width, ChunkBytes: blockdev.BlockBytes, VolumeBytes: 8 * blockdev.BlockBytes}
				disks, devices := testdisk.NewSet(width, geometry.VolumeBytes)
				var members []membership.Member
				for slot, device := range devices {
					members = append(members, membership.Member{Slot: slot, Record: superblock.Slot{State: superblock.Active}, Disk: membership.Disk{Disk: inspect.Disk{Device: device}}})
				}
				test(t, New(&Shared{
					Metadata: metadata.New(metadata.Config{Start: superblock.Superblock{Geometry: geometry}}),
					Width:    width, WindowBytes: geometry.VolumeBytes, Logger: slog.New(slog.DiscardHandler), Notify: func(Event) {},
				}, 0, members), disks)
			})
		})
	}
}

func do(m *Mirror, op blockdev.Op, p []byte) error {
	answer := blockdev.NewWaiter()
	r := &Request{Request: blockdev.Request{Op: op, Length: int64(len(p)), Buffers: [][]byte{p}, Completion: answer}}
	if op == blockdev.OpRead {
		m.StartRead(r, nil)
	} else {
		m.StartWrite(r)
	}
	m.Kick()
	return <-answer
}

func TestCopiesAreDroppedUntilOneIsLeft(t *testing.T) {
	withMirrors(t, func(t *testing.T, m *Mirror, disks []*testdisk.Disk) {
		for slot, disk := range disks {
			want := bytes.Repeat([]byte{byte(1 + slot)}, blockdev.BlockBytes)
			disk.FailIf(syscall.EIO, func(*blockdev.Request) bool { return true })
			err, s := do(m, blockdev.OpWrite, want), m.Snapshot()
			if slot == len(disks)-1 {
				if !errors.Is(err, syscall.EIO) || s.Health != Broken || s.Copies[slot].State != membership.Active || m.Members.Remove(slot, "") == nil {
					t.Errorf("the last copy: %v, %+v", err, s)
				}
			} else if err != nil || s.Health != Degraded || s.Copies[slot].State != membership.Failed {
				t.Errorf("slot %d: %v, %+v", slot, err, s)
			}
			for _, other := range disks[slot+1:] {
				if !bytes.Equal(other.Peek(0, blockdev.BlockBytes), want) {
					t.Errorf("a copy after slot %d missed the write", slot)
				}
			}
		}
	})
}

func TestAReadIsPiecedTogetherFromAllCopies(t *testing.T) {
	withMirrors(t, func(t *testing.T, m *Mirror, disks []*testdisk.Disk) {
		var want []byte
		for slot := range disks {
			want = append(want, bytes.Repeat([]byte{byte(1 + slot)}, blockdev.BlockBytes)...)
		}
		for slot, disk := range disks { // each can read only the block of its own number
			own := int64(slot) * blockdev.BlockBytes
			disk.Poke(want[own:][:blockdev.BlockBytes], own)
			disk.FailIf(syscall.EIO, func(r *blockdev.Request) bool {
				return r.Op == blockdev.OpRead && (r.Offset != own || r.Length != blockdev.BlockBytes)
			})
		}
		got := make([]byte, len(want))
		if err := do(m, blockdev.OpRead, got); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("the read is wrong: %v", err)
		}
		for slot, disk := range disks {
			if !bytes.Equal(disk.Peek(0, int64(len(want))), want) {
				t.Errorf("slot %d was not repaired", slot)
			}
		}
	})
}
