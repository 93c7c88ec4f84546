package repeatable

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

func TestBatchReportsEverySeed(t *testing.T) {
	batch := Batch{Processes: 2, Digests: true, Seed: func(seed int, events io.Writer) (map[string]int, error) {
		fmt.Fprint(events, seed%2)
		switch seed {
		case 2:
			return nil, errors.New("wrong bytes")
		case 3:
			panic("out of range")
		case 4:
			t.Error("told to the test")
		}
		return map[string]int{"cuts": seed}, nil
	}}
	seeds := []int{0, 1, 2, 3, 4, 5, 6}
	outcomes := map[int]Outcome{}
	batch.Run(t, seeds, func(o Outcome) { outcomes[o.Seed] = o })
	failures := map[int]string{2: "wrong bytes", 3: "out of range", 4: "told to the test"}
	for _, seed := range seeds {
		got, reported := outcomes[seed]
		if want, fails := failures[seed]; !reported || fails != (got.Failure != "") || !strings.Contains(got.Failure, want) {
			t.Errorf("seed %d: %+v, want the failure %q", seed, got, want)
		} else if !fails && got.Counts["cuts"] != seed {
			t.Errorf("seed %d counted %v", seed, got.Counts)
		}
	}
	if outcomes[0].Digest != outcomes[6].Digest || outcomes[0].Digest == outcomes[1].Digest {
		t.Errorf("the digests do not follow the events: %+v", outcomes)
	}

	batch.Processes, batch.FailFast = 0, true
	last := 0
	batch.Run(t, seeds, func(o Outcome) { last = o.Seed })
	if last != 2 {
		t.Errorf("stopped at seed %d, not at the first failure", last)
	}
}
