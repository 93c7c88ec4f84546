package simulation

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"ssrd/internal/base/memory"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/repeatable"
)

var (
	seedsFlag     = flag.Int("seeds", 100, "how many seeds to run")
	firstFlag     = flag.Int("first", 0, "the first of them")
	strideFlag    = flag.Int("stride", 1, "the step from one to the next")
	seedFlag      = flag.Int("seed", -1, "run only this seed, and print its events")
	processesFlag = flag.Int("processes", 0, "share the seeds among this many other processes")
)

// TestSimulation runs the seeds that the flags ask for. docs/simulation.md says what a seed
// does and what it requires.
func TestSimulation(t *testing.T) {
	if *seedFlag >= 0 {
		if _, err := runSeed(t, *seedFlag, os.Stdout); err != nil {
			t.Fail() // the events have the reason
		}
		return
	}
	counts, ran, failed := tally{}, 0, []int{}
	newBatch(t).Run(t, chosenSeeds(), func(o repeatable.Outcome) {
		ran++
		for name, count := range o.Counts {
			counts[event(name)] += count
		}
		if o.Failure != "" {
			failed = append(failed, o.Seed)
			t.Errorf("seed %d: %s", o.Seed, o.Failure)
		}
	})
	t.Logf("%d seeds from %d:%v", ran, *firstFlag, counts)
	for _, name := range counts.neglected(ran) {
		if *strideFlag == 1 { // otherwise the seeds may be all of one kind
			t.Errorf("hardly ever reached: %s", name)
		}
	}
	if slices.Sort(failed); len(failed) > 0 {
		t.Errorf("%d failed: %v", len(failed), failed)
	}
}

// TestSeedsRepeat runs the seeds again in other processes and the opposite order, so that
// each follows other seeds. A third run shows that it makes no difference whether events are written.
func TestSeedsRepeat(t *testing.T) {
	if !repeatable.Enabled {
		t.Skip("make repeatable runs it")
	}
	batch, seeds := newBatch(t), chosenSeeds()
	batch.Processes, batch.Digests, batch.FailFast = max(batch.Processes, 1), true, false
	first, varied := map[int]repeatable.Outcome{}, map[int]bool{}
	batch.Run(t, seeds, func(o repeatable.Outcome) { first[o.Seed] = o })
	compare := func(o repeatable.Outcome) {
		switch was := first[o.Seed]; {
		case o.Counts == nil:
			t.Errorf("seed %d did not end: %s", o.Seed, o.Failure)
		case batch.Digests && o.Digest != was.Digest:
			t.Errorf("seed %d gave other events", o.Seed)
		case o.Failure != was.Failure || !maps.Equal(o.Counts, was.Counts):
			t.Errorf("seed %d gave other counts or another verdict", o.Seed)
		default:
			return
		}
		varied[o.Seed] = true
	}
	slices.Reverse(seeds)
	batch.Run(t, seeds, compare)
	batch.Digests = false
	batch.Run(t, seeds, compare)
	t.Logf("%d of %d seeds varied", len(varied), len(seeds))
}

func chosenSeeds() []int {
	seeds := make([]int, *seedsFlag)
	for i := range seeds {
		seeds[i] = *firstFlag + i**strideFlag
	}
	return seeds
}

func newBatch(t *testing.T) repeatable.Batch {
	return repeatable.Batch{
		Processes: *processesFlag,
		FailFast:  flag.Lookup("test.failfast").Value.String() == "true",
		Seed: func(seed int, events io.Writer) (map[string]int, error) {
			counts, err := runSeed(t, seed, events)
			named := map[string]int{}
			for name, count := range counts {
				named[string(name)] = count
			}
			return named, err
		},
	}
}

func seededRandom(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 1)) }

// runSeed writes the events as they happen, unless events is nil.
func runSeed(t *testing.T, seed int, events io.Writer) (counts tally, failure error) {
	memory.LimitBytes() // the first call reads files, which no seed may do
	// Seeds share images. One that made its own would differ from the same seed later in a batch.
	if s := newScenario(seededRandom(seed)); !s.blank && images[s.shape] == nil {
		repeatable.Run(t, 0, func(*testing.T) { _, failure = s.image() })
	}
	counts = tally{}
	repeatable.Run(t, uint64(seed), func(*testing.T) {
		w := newWorld(seededRandom(seed), counts, newEventLog(events), hasRestripes(seed))
		w.changesLive = hasLiveChanges(seed)
		defer seam.Set(w.seams(w.openDisk))()
		w.run()
		failure = errors.Join(failure, w.failure)
	})
	return counts, failure
}

// eventLog takes the world's events and ssrd's own log. A nil one takes nothing.
type eventLog struct {
	began time.Time
	mu    sync.Mutex
	out   io.Writer
}

func newEventLog(out io.Writer) *eventLog {
	if out == nil {
		return nil
	}
	return &eventLog{began: time.Now(), out: out}
}

func (l *eventLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := fmt.Fprintf(l.out, "%8.3f %s", time.Since(l.began).Seconds(), line)
	return len(line), err
}

// logger is enabled even if l is nil. ssrd starts a goroutine to log, so a seed would otherwise
// take another course when its events are asked for.
func (l *eventLog) logger() *slog.Logger {
	if l == nil {
		return slog.New(unheard{})
	}
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{ReplaceAttr: withoutTime}))
}

func withoutTime(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}

// unheard accepts log records, and spares the time of formatting them.
type unheard struct{}

func (unheard) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (unheard) Handle(context.Context, slog.Record) error        { return nil }
func (u unheard) WithAttrs([]slog.Attr) slog.Handler             { return u }
func (u unheard) WithGroup(string) slog.Handler                  { return u }
