package drive

import (
	"testing"
	"time"

	"ssrd/internal/rig/bubble"
)

func TestOnlyBadReadsCloseTogetherWearADisk(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var w wear
		for range 3 {
			time.Sleep(WearPeriod + time.Second)
			for range WearLimit {
				if w.NoteBadRead() || w.Worn() {
					t.Fatal("worn within the limit")
				}
			}
		}
		if !w.NoteBadRead() || !w.Worn() {
			t.Error("not worn beyond the limit")
		}
		if w.NoteBadRead() || !w.Worn() {
			t.Error("wear is to be reported once, and to last")
		}
	})
}
