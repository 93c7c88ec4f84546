package writelog

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
)

var smallRing = Ring{Blocks: 64, Salt: 7}

// plainDisk is a Disk that passes everything on.
type plainDisk struct {
	blockdev.Device
	header header.Header
	fault  error
}

func (d *plainDisk) Troubled() bool   { return d.fault != nil }
func (d *plainDisk) Failed() bool     { return d.fault != nil }
func (d *plainDisk) NoteBadRead()     {}
func (d *plainDisk) Fail(cause error) { d.fault = cause }

func (d *plainDisk) HeaderWrite(change func(*header.Header)) blockdev.Request {
	change(&d.header)
	return blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: header.Offset, Length: header.Bytes, Buffers: [][]byte{d.header.Encode()}}
}

func newDrive() (*testdisk.Disk, *plainDisk) {
	disk := testdisk.New(header.MinDiskBytes, testdisk.Options{})
	return disk, &plainDisk{Device: disk.Open()}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type plainVolume struct{ blockdev.Device }

func (plainVolume) Prefetch([]*blockdev.Request) { panic("no test prefetches") }

func TestABlockThatLeavesTheLogMeanwhileFailsNoRequest(t *testing.T) {
	for name, request := range map[string]blockdev.Request{
		"a read":               {Op: blockdev.OpRead, Length: 2 * blockBytes},
		"a write past the log": {Op: blockdev.OpWrite, Offset: blockBytes - 1, Length: 2},
	} {
		t.Run(name, func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				members := testdisk.New(1<<20, testdisk.Options{})
				ssd, d := newDrive()
				l := New(Config{
					Volume: plainVolume{members.Open()}, Drives: []Disk{d}, Contents: NewContents(smallRing),
					Memory: new(payload.Memory), Clock: clock.Real(), OnChange: func() {},
				})
				flushes := members.Hold(func(r *blockdev.Request) bool { return r.Op == blockdev.OpFlush })
				logged := bytes.Repeat([]byte{1}, 2*sectorBytes)
				must(t, blockdev.WriteAt(l, logged, blockBytes-sectorBytes))
				time.Sleep(idleTime)
				flush := <-flushes // the members have both blocks, and the log still does

				ssd.Poke(make([]byte, blockBytes), smallRing.diskOffset(1))
				slow, done := members.Hold(func(*blockdev.Request) bool { return true }), blockdev.NewWaiter()
				request.Buffers, request.Completion = [][]byte{make([]byte, request.Length)}, done
				l.Submit(&request)
				l.Kick()
				synctest.Wait()
				members.Intercept(nil)
				flush.Run()
				synctest.Wait()
				(<-slow).Run()
				must(t, <-done)
				if p := request.Buffers[0]; request.Op == blockdev.OpRead && !bytes.HasPrefix(p[blockBytes-sectorBytes:], logged) {
					t.Error("the read lacks what was logged")
				}
			})
		})
	}
}

func TestOnChangeMayCallTheLog(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		_, d := newDrive()
		states := make(chan State, 8)
		var l *Log
		l = New(Config{
			Volume: plainVolume{testdisk.New(1<<20, testdisk.Options{}).Open()}, Drives: []Disk{d}, Contents: NewContents(smallRing),
			Memory: new(payload.Memory), Clock: clock.Real(), OnChange: func() { states <- l.State() },
		})
		must(t, blockdev.WriteAt(l, make([]byte, blockBytes), 0))
		l.Retire()
		if state := <-states; !state.Drained || state.Tail != 2 {
			t.Errorf("the state is %+v, want it drained up to 2", state)
		}
	})
}

// pokeRecord stores a record of one block, and returns that block.
func pokeRecord(disk *testdisk.Disk, fields recordFields) []byte {
	block, data := make([]byte, blockBytes), bytes.Repeat([]byte{9}, blockBytes)
	fields.Salt, fields.Kind, fields.Blocks, fields.FirstSectors, fields.LastSectors = smallRing.Salt, dataRecord, 1, allSectors, allSectors
	(&record{fields, []uint32{payload.BlockSum(data)}, true}).encode(block, nil)
	disk.Poke(append(block, data...), smallRing.diskOffset(fields.Position))
	return data
}

func recoverEpoch(t *testing.T, d Disk, epoch uint64) *Contents {
	t.Helper()
	contents := Recover([]Source{{d, header.Header{Epoch: epoch, LogBytes: smallRing.Bytes(), Salt: smallRing.Salt}, Whole}}, 0)
	must(t, contents.Gap)
	return contents
}

// A stale disk that rejoins may have records from beyond the point where the log went on.
func TestALeftoverRecordSaysNothingAboutTheLog(t *testing.T) {
	for _, leftover := range []recordFields{{Epoch: 1, Position: 20, Durable: 20}, {Epoch: 1, Position: 20, Tail: 10, Durable: 10}} {
		ssd, d := newDrive()
		pokeRecord(ssd, leftover)
		pokeRecord(ssd, recordFields{Epoch: 2})
		if contents := recoverEpoch(t, d, 2); contents.Tail != 0 || contents.Head != 2 {
			t.Errorf("with %+v, the log runs from %d to %d, want 0 to 2", leftover, contents.Tail, contents.Head)
		}
	}
}

func TestABadReadIsNotCopiedToAnotherDisk(t *testing.T) {
	for badReads, wantCopy := range map[int]bool{1: true, rereadTries: false} {
		source, sourceDrive := newDrive()
		target, targetDrive := newDrive()
		data := pokeRecord(source, recordFields{Epoch: 1})
		contents := recoverEpoch(t, sourceDrive, 1)
		source.Intercept(func(op *testdisk.Op) {
			if op.Apply(); badReads > 0 {
				badReads--
				op.Request.Buffers[0][blockBytes]++
			}
			op.Run()
		})
		contents.CopyTo(targetDrive)
		copied, fault := bytes.Equal(target.Peek(smallRing.diskOffset(1), blockBytes), data), targetDrive.fault
		if copied != wantCopy || (fault == nil) != wantCopy {
			t.Errorf("copied: %v, want %v; the target's fault is %v", copied, wantCopy, fault)
		}
	}
}
