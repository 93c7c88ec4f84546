package drive

import (
	"sync/atomic"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
)

type distantDevice struct {
	blockdev.Device
	down atomic.Bool
}

func (d *distantDevice) LinkDown() bool { return d.down.Load() }

type outageCounter struct {
	faultlessOwner
	outages atomic.Int32
}

func (c *outageCounter) HoldLimit(*Drive, error) time.Duration {
	c.outages.Add(1)
	return 0
}

func TestAnIdleDriveReportsOnlyALinkThatStaysDown(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		device := &distantDevice{Device: testdisk.New(blockdev.BlockBytes, testdisk.Options{}).Open()}
		owner := &outageCounter{faultlessOwner: faultlessOwner{t}}
		d := New(device, new(atomic.Int32), owner)
		defer func() { _ = d.Close() }()
		go d.Watch(time.Minute, t.Context().Done(), func(*Drive) { t.Error("a hang") })
		time.Sleep(presencePeriod / 2)
		for _, c := range []struct {
			outage time.Duration
			want   int32
		}{{presencePeriod, 0}, {presencePeriod, 0}, {2 * presencePeriod, 1}} {
			device.down.Store(true)
			time.Sleep(c.outage)
			device.down.Store(false)
			if time.Sleep(presencePeriod); owner.outages.Load() != c.want {
				t.Errorf("%d outages were reported after one of %v, want %d", owner.outages.Load(), c.outage, c.want)
			}
		}
	})
}
