package raid

import (
	"sync"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
)

func TestOnlyAMemberThatStaysSlowIsCalledSo(t *testing.T) {
	for _, lasting := range []bool{false, true} {
		withPlainVolume(t, Level0, 2, func(r *rig) {
			r.delayReads("a", always(200*time.Millisecond))
			r.delayReads("b", always(8*time.Millisecond))
			r.readScattered(16, time.Hour)
			if !lasting {
				r.delayReads("a", always(8*time.Millisecond))
			}
			for range 10 {
				r.pass(watchPeriod)
				r.readScattered(8, time.Hour)
			}
			reads := r.disks["a"].Counters().Reads
			if r.pass(time.Hour); r.member(0).Slow != lasting || r.disks["a"].Counters().Reads != reads {
				t.Errorf("lasting %v: %+v, or it is not left to sleep", lasting, r.member(0))
			}
		})
	}
}

const (
	standbyAfter = 10 * time.Minute
	spinUpTime   = 15 * time.Second
	seekTime     = 8 * time.Millisecond
)

type rotational struct{ blockdev.Device }

func (d rotational) Info() blockdev.Info {
	info := d.Device.Info()
	info.Rotational = true
	return info
}

// withSleepyVolume runs a test on hard disks that go into standby. With inTurn, they are in an
// enclosure that spins up one at a time.
func withSleepyVolume(t *testing.T, level Level, count int, inTurn bool, test func(r *rig)) {
	withRig(t, level, count, func(r *rig) {
		r.config.HangTimeout = 5 * time.Second
		r.config.openDisk = func(name string, o member.Options) (blockdev.Device, error) {
			device, err := r.openDisk(name, o)
			if err != nil {
				return nil, err
			}
			return rotational{device}, nil
		}
		var mu sync.Mutex
		var lastSpunUp time.Time
		for _, disk := range r.disks {
			busyUntil := time.Now()
			disk.Intercept(func(op *testdisk.Op) {
				mu.Lock()
				defer mu.Unlock()
				if idle := time.Since(busyUntil); idle > standbyAfter {
					if !inTurn || lastSpunUp.Before(time.Now()) {
						lastSpunUp = time.Now()
					}
					lastSpunUp = lastSpunUp.Add(spinUpTime)
					busyUntil = lastSpunUp
				} else if idle > 0 {
					busyUntil = time.Now()
				}
				busyUntil = busyUntil.Add(seekTime)
				time.AfterFunc(time.Until(busyUntil), op.Run)
			})
		}
		r.open()
		r.fill()
		test(r)
	})
}

func TestSleepingMembersAreWokenTogether(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, inTurn := range []bool{false, true} {
			withSleepyVolume(t, level, 6, inTurn, func(r *rig) {
				events := r.logEvents()
				for night := range 2 * 3 {
					r.pass(time.Hour)
					began := time.Now()
					for offset := int64(0); offset < 6*rigChunkBytes; offset += rigChunkBytes {
						if night%2 == 0 {
							r.write(offset, block)
						} else {
							_, err := r.read(offset, block)
							r.must(err)
						}
					}
					if took := time.Since(began); took < spinUpTime || !inTurn && took > spinUpTime+3*watchPeriod {
						r.Errorf("%v, in turn %v, night %d: waking took %v", level, inTurn, night, took)
					}
				}
				r.wantEvents(events)
				r.wantState(StateClean)
			})
		}
	}
}

func TestAMemberThatNeverWakesIsFailed(t *testing.T) {
	withSleepyVolume(t, Level10, 2, false, func(r *rig) {
		r.pass(time.Hour)
		r.disks["a"].Hold(anything)
		began := time.Now()
		if r.write(0, block); time.Since(began) > time.Minute {
			r.Errorf("the write took %v", time.Since(began))
		}
		r.wantState(StateDegraded, MemberFailed, MemberActive)
	})
}
