package cachedisk_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

// modelRig is a write log of 63 MiB over four model hard disks, in virtual time.
type modelRig struct {
	t      *testing.T
	clock  clock.Virtual
	cache  *cachedisk.Cache
	random *rand.Rand
	buffer [128 * kib]byte
}

func newModelRig(t *testing.T, memberBytes int64) *modelRig {
	m := &modelRig{t: t, random: rand.New(rand.NewPCG(1, 2))}
	volume, err := raid.Model(raid.Level10, 512*kib, diskmodel.NewSet(&m.clock, diskmodel.HDD(), 4, memberBytes).Devices())
	if err != nil {
		t.Fatal(err)
	}
	ssds := diskmodel.NewSet(&m.clock, diskmodel.SSD(), 2, 128*mib)
	if m.cache, err = cachedisk.Model(volume, ssds.Devices(), cachedisk.WriteBack, &m.clock); err != nil {
		t.Fatal(err)
	}
	return m
}

// do returns how long a request took.
func (m *modelRig) do(op blockdev.Op, offset, length int64) time.Duration {
	began, answered := m.clock.Now(), false
	m.cache.Submit(&blockdev.Request{Op: op, Offset: offset, Length: length, Buffers: [][]byte{m.buffer[:length]}, Completion: blockdev.CompletionFunc(func(err error) {
		if answered = true; err != nil {
			m.t.Error(err)
		}
	})})
	m.cache.Kick()
	for !answered {
		if !m.clock.Step() {
			m.t.Fatal("the log stalled")
		}
	}
	return m.clock.Now() - began
}

// scatter writes 4 KiB at a time, and returns the time of all and of the longest.
func (m *modelRig) scatter(writes int) (total, longest time.Duration) {
	for range writes {
		took := m.do(blockdev.OpWrite, m.random.Int64N(m.cache.Geometry().SizeBytes/(4*kib))*4*kib, 4*kib)
		total, longest = total+took, max(longest, took)
	}
	return total, longest
}

func TestAFullLogNeverStopsWritersForLong(t *testing.T) {
	for _, memberBytes := range []int64{1 << 30, 1 << 40} {
		m := newModelRig(t, memberBytes)
		for range 2 { // The second time, the log was left to drain after long batches.
			before := m.cache.Status().Log.PacedWrites
			m.scatter(5800) // 72% of it
			if paced := m.cache.Status().Log.PacedWrites - before; paced > 0 {
				t.Errorf("members of %d bytes: %d writes waited although the log had room", memberBytes, paced)
			}
			if _, longest := m.scatter(14_000); longest > 100*time.Millisecond || m.cache.Status().Log.PacedWrites == before {
				t.Errorf("members of %d bytes: a write took %v: %+v", memberBytes, longest, m.cache.Status().Log)
			}
			m.clock.RunUntil(m.clock.Now() + time.Hour)
		}
	}
}

func TestABacklogIsSortedInLongerBatches(t *testing.T) {
	m := newModelRig(t, 1<<30)
	m.scatter(6500)
	early, _ := m.scatter(1000)
	m.scatter(10_000)
	if late, _ := m.scatter(1000); 2*late > early {
		t.Errorf("1,000 writes took %v when the log had just filled, and still %v later", early, late)
	}
}

func TestAStreamThatFlushesOftenIsLogged(t *testing.T) {
	for flushEveryBytes, wantBypassed := range map[int64]bool{128 * kib: false, mib: false, 8 * mib: true} {
		m := newModelRig(t, 1<<30)
		for end := int64(128 * kib); end <= 16*mib; end += 128 * kib {
			m.do(blockdev.OpWrite, end-128*kib, 128*kib)
			if end%flushEveryBytes == 0 {
				m.do(blockdev.OpFlush, 0, 0)
			}
		}
		if log := m.cache.Status().Log; (log.BypassedBytes > 0) != wantBypassed {
			t.Errorf("with a flush every %d bytes: %+v", flushEveryBytes, log)
		}
	}
}

func TestABurstOfMediumWritesIsLoggedAndALongStreamIsNot(t *testing.T) {
	m := newModelRig(t, 1<<30)
	for offset := int64(0); offset < 160*mib; offset += 64 * kib {
		m.do(blockdev.OpWrite, offset, 64*kib)
	}
	if log := m.cache.Status().Log; log.LoggedBytes != 128*mib || log.BypassedBytes != 32*mib {
		t.Errorf("%+v", log)
	}
}

func TestOthersFlushesDoNotSendAStreamToTheLog(t *testing.T) {
	m := newModelRig(t, 1<<30)
	for i := range int64(128) {
		m.do(blockdev.OpWrite, i*128*kib, 128*kib)
		m.scatter(1)
		m.do(blockdev.OpFlush, 0, 0)
	}
	if log := m.cache.Status().Log; log.BypassedBytes < 11*mib {
		t.Errorf("%+v", log)
	}
}
