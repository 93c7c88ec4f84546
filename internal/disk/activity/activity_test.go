package activity

import (
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
)

func TestRequestsThatOverlapAreBusyOnce(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var m Meter
		m.Begin()
		time.Sleep(time.Second)
		m.Begin()
		time.Sleep(time.Second)
		m.Count(blockdev.OpRead, 512, 2*time.Second)
		m.End()
		earlier := m.Totals()
		time.Sleep(time.Second)
		m.Count(blockdev.OpZero, 1<<30, 2*time.Second)
		m.End()
		time.Sleep(time.Hour)
		want := Totals{Writes: Requests{Count: 1, Seconds: 2}, BusySeconds: 1}
		if earlier != (Totals{Reads: Requests{1, 512, 2}, BusySeconds: 2}) || m.Totals().Since(earlier) != want {
			t.Errorf("%+v, and then %+v", earlier, m.Totals())
		}
		if reopened := want.Since(earlier); reopened != want {
			t.Errorf("totals that began anew gave %+v", reopened)
		}
	})
}
