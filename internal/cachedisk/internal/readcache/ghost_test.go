package readcache

import (
	"math/rand/v2"
	"testing"
)

func TestGhostsRememberAScatteredSetThatFitsTheCache(t *testing.T) {
	const lines = 4096
	ghosts, remembered := ghostTable{capacityLines: lines}, [2]int{}
	for pass := range remembered {
		random := rand.New(rand.NewPCG(1, 2))
		for range lines {
			if ghosts.missedBefore(random.Int64N(1 << 40)) {
				remembered[pass]++
			}
		}
	}
	if remembered[0] != 0 || remembered[1] < lines*97/100 {
		t.Errorf("of %d lines, the two passes found %v", lines, remembered)
	}
}
