package repeatable

import (
	cryptorand "crypto/rand"
	"fmt"
	"io"
	oldrand "math/rand"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// together runs work in several goroutines, and waits for them.
func together(work func(id int)) {
	var group sync.WaitGroup
	for id := range 8 {
		group.Go(func() { work(id) })
	}
	group.Wait()
}

// chances each write down something that varies from run to run in an ordinary build.
var chances = map[string]func(log io.Writer){
	"select": func(log io.Writer) {
		ready := make(chan struct{})
		close(ready)
		for range 64 {
			select {
			case <-ready:
				fmt.Fprint(log, "a")
			case <-ready:
				fmt.Fprint(log, "b")
			}
		}
	},
	"timers": func(log io.Writer) {
		together(func(id int) {
			ticker := time.NewTicker(time.Second)
			defer ticker.Stop()
			for range 4 {
				<-ticker.C
				fmt.Fprint(log, id)
			}
		})
	},
	// A select arms its timers in the order of their channels' addresses.
	"timers in one select": func(log io.Writer) {
		together(func(id int) {
			for range 500 {
				soon, late := time.After(time.Second), time.After(time.Hour)
				select {
				case <-soon:
					fmt.Fprint(log, id)
				case <-late:
				}
			}
		})
	},
	"maps": func(log io.Writer) {
		onStack, onHeap := map[int]bool{}, make(map[string]bool, 100)
		for i := range 100 {
			onStack[i], onHeap[fmt.Sprint(i)] = true, true
		}
		for key := range onStack {
			fmt.Fprint(log, key)
		}
		for key := range onHeap {
			fmt.Fprint(log, key)
		}
	},
	"math/rand":   func(log io.Writer) { fmt.Fprint(log, rand.Uint64(), oldrand.Uint64()) },
	"crypto/rand": func(log io.Writer) { fmt.Fprint(log, cryptorand.Text()) },
	"system calls": func(log io.Writer) {
		together(func(id int) {
			for range 2 {
				_ = unix.Nanosleep(&unix.Timespec{Nsec: int64(time.Millisecond)}, nil) // a signal only shortens it
				fmt.Fprint(log, id)
			}
		})
	},
}

// lockedLog is sound in an ordinary build too, where goroutines are preempted.
type lockedLog struct {
	mu   sync.Mutex
	text []byte
}

func (l *lockedLog) Write(text []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text = append(l.text, text...)
	return len(text), nil
}

func TestSeedDecides(t *testing.T) {
	if !Enabled {
		t.Skip("needs the flags that command buildflags prints")
	}
	for name, chance := range chances {
		t.Run(name, func(t *testing.T) {
			run := func(seed uint64) string {
				var log lockedLog
				Run(t, seed, func(*testing.T) { chance(&log) })
				return string(log.text)
			}
			const seeds = 8
			var first [seeds]string
			distinct := map[string]bool{}
			for seed := range uint64(seeds) {
				first[seed] = run(seed)
				distinct[first[seed]] = true
			}
			runtime.GC() // so that addresses come in another order
			for seed, want := range first {
				if got := run(uint64(seed)); got != want {
					t.Errorf("seed %d gave\n%.400s\nand then\n%.400s", seed, want, got)
				}
			}
			if len(distinct) == 1 {
				t.Errorf("every seed gave %s", first[0])
			}
		})
	}
}
