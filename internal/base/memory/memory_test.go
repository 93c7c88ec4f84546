package memory

import (
	"math"
	"testing"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

func TestTheLowestLimitCounts(t *testing.T) {
	none := func() (uint64, error) { return 0, memlimit.ErrNoLimit }
	if got := lowest(memlimit.Limit(8<<30), memlimit.Limit(256<<20), none); got != 256<<20 {
		t.Errorf("got %d", got)
	}
	if got := LimitBytes(); got < 1<<20 || got == math.MaxInt64 {
		t.Errorf("this machine has %d bytes", got)
	}
}
