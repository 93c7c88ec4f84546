package raid

import (
	"errors"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
)

func TestADroppedWriteIsReportedThoughItsMemberHasBeenReplacedSince(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.restartSlowly()
		r.addBlank("new")
		r.replace(1, "new")
		r.pass(time.Second)
		write := transferOf(blockdev.OpWrite, r.noise(block), 0)
		write.Provisional = true
		r.must(<-r.start(write))
		r.disks["a"].Unplug()
		r.disks["a"].PowerCutLosingAll()
		r.pass(5 * time.Minute)
		r.must(blockdev.Flush(r.volume))
		r.verifyMembers() // the new member had the write, and must not keep it alone
		r.must(r.volume.Fail(0))
		for _, want := range []error{blockdev.ErrWritesDropped, nil} {
			if err := <-r.start(blockdev.Request{Op: blockdev.OpFlush, Provisional: true}); !errors.Is(err, want) {
				t.Errorf("the flush ends with %v, want %v", err, want)
			}
		}
	})
}
