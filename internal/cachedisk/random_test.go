package cachedisk_test

import (
	"math/rand/v2"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
)

func TestMatchesAByteSlice(t *testing.T) {
	for _, mode := range []cachedisk.Mode{cachedisk.WriteThrough, cachedisk.WriteBack} {
		t.Run(string(mode), func(t *testing.T) {
			seed := rand.Uint64()
			t.Log("seed", seed)
			random := rand.New(rand.NewPCG(seed, 0))
			r := newRig(t, mode)
			r.config.LogBytes = 512 * kib
			for range 3 {
				r.open()
				for range 600 {
					r.randomStep(random)
				}
				status := r.cache.Status()
				if status.Reads.Hits == 0 || status.Reads.BadHits > 0 || (status.Log.DrainedBytes > 0) != (mode == cachedisk.WriteBack) {
					t.Fatalf("status: %+v", status)
				}
				r.close()
			}
			r.checkMembers()
		})
	}
}

func (r *rig) randomStep(random *rand.Rand) {
	unit := []int64{1, 512, 512, 4096, 4096}[random.IntN(5)]
	offset, length := random.Int64N(mib/unit)*unit, (1+random.Int64N(40*kib/unit))*unit
	switch n := random.IntN(20); {
	case n < 7:
		r.write(offset, length, byte(1+random.IntN(255)))
	case n == 7:
		r.zero(offset, length)
	case n == 8:
		r.must(blockdev.Flush(r.cache))
	default:
		r.check(blockdev.RoundDown(offset), blockdev.RoundUp(length))
	}
}
