package repeatable

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

const (
	// workerVariable is set in the environment of a batch's processes.
	workerVariable = "SSRD_SEED_WORKER"
	// outcomesDescriptor keeps a worker's outcomes apart from whatever it prints.
	outcomesDescriptor = 3
	// A seed takes milliseconds. One that takes this long is in an endless loop, or waits for a mutex for ever.
	seedTimeout = time.Minute
)

// Batch runs many seeds of one test.
type Batch struct {
	// Seed runs one, and writes its events unless events is nil.
	Seed func(seed int, events io.Writer) (counts map[string]int, failure error)
	// Processes is how many copies of the test binary share the seeds. A seed that crashes
	// or hangs its copy has then merely failed. With zero, the seeds run in this process.
	Processes int
	// Digests asks for a digest of each seed's events.
	Digests bool
	// FailFast starts no seed after one has failed.
	FailFast bool
}

// Outcome is what became of a seed.
type Outcome struct {
	Seed    int
	Failure string // empty if it passed
	Counts  map[string]int
	Digest  string
}

type order struct {
	Seed   int
	Digest bool
}

// Run starts the seeds in the order given, and hands each outcome to report, one at a time.
//
// A copy of the binary runs t's test from its beginning, with the same flags. There the first
// call of Run serves the batch and then ends the test, so all batches of a test need the same Seed.
func (b Batch) Run(t *testing.T, seeds []int, report func(Outcome)) {
	if os.Getenv(workerVariable) != "" {
		b.serve(t)
	}
	var (
		started  atomic.Int64
		stopped  atomic.Bool
		reporter sync.Mutex
	)
	work := func(run func(order) Outcome) {
		for !stopped.Load() {
			index := int(started.Add(1)) - 1
			if index >= len(seeds) {
				return
			}
			outcome := run(order{seeds[index], b.Digests})
			if b.FailFast && outcome.Failure != "" {
				stopped.Store(true)
			}
			reporter.Lock()
			report(outcome)
			reporter.Unlock()
		}
	}
	if b.Processes == 0 {
		work(b.runHere)
	}
	var group sync.WaitGroup
	for range b.Processes {
		group.Go(func() {
			w := worker{test: t.Name()}
			work(w.run)
			if err := w.stop(); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
}

func (b Batch) runHere(o order) Outcome {
	outcome := Outcome{Seed: o.Seed}
	var failure error
	if o.Digest {
		events := sha256.New()
		outcome.Counts, failure = b.Seed(o.Seed, events)
		outcome.Digest = fmt.Sprintf("%x", events.Sum(nil))
	} else {
		outcome.Counts, failure = b.Seed(o.Seed, nil)
	}
	if failure != nil {
		outcome.Failure = failure.Error()
	}
	return outcome
}

// serve is a worker's side. It does not return.
func (b Batch) serve(t *testing.T) {
	orders, outcomes := json.NewDecoder(os.Stdin), json.NewEncoder(os.NewFile(outcomesDescriptor, "outcomes"))
	for orders.More() {
		var o order
		if err := orders.Decode(&o); err != nil {
			t.Fatal(err)
		}
		outcome := b.runHere(o)
		if t.Failed() {
			t.FailNow() // the seed has reported to t, and the message comes out when the process ends
		}
		if err := outcomes.Encode(outcome); err != nil {
			t.Fatal(err)
		}
	}
	t.SkipNow()
}

// worker runs seeds in a copy of the test binary, and starts another when one has died.
type worker struct {
	test string

	process  *exec.Cmd // nil while there is none
	orders   io.WriteCloser
	outcomes *os.File
	decoder  *json.Decoder
	output   bytes.Buffer
}

func (w *worker) run(o order) Outcome {
	if err := w.start(); err != nil {
		return Outcome{Seed: o.Seed, Failure: err.Error()}
	}
	process := w.process.Process
	timeout := time.AfterFunc(seedTimeout, func() { _ = process.Signal(syscall.SIGQUIT) }) // it may have ended
	defer timeout.Stop()
	var outcome Outcome
	err := json.NewEncoder(w.orders).Encode(o)
	if err == nil {
		err = w.decoder.Decode(&outcome)
	}
	if err != nil {
		if ending := w.stop(); ending != nil {
			err = ending
		}
		return Outcome{Seed: o.Seed, Failure: err.Error()}
	}
	return outcome
}

func (w *worker) start() error {
	if w.process != nil {
		return nil
	}
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	// Package testing's flags would have each copy write the same profiles and logs.
	arguments := slices.DeleteFunc(slices.Clone(os.Args[1:]), func(a string) bool { return strings.HasPrefix(a, "-test.") })
	process := exec.Command(binary, append([]string{"-test.run=^" + w.test + "$"}, arguments...)...)
	process.Env = append(os.Environ(), workerVariable+"=1", "GOMAXPROCS=1")
	w.output.Reset()
	process.Stdout, process.Stderr = &w.output, &w.output
	outcomes, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	process.ExtraFiles = []*os.File{theirs}
	if w.orders, err = process.StdinPipe(); err == nil {
		err = process.Start()
	}
	if err := errors.Join(err, theirs.Close()); err != nil {
		return errors.Join(err, outcomes.Close())
	}
	w.process, w.outcomes, w.decoder = process, outcomes, json.NewDecoder(outcomes)
	return nil
}

func (w *worker) stop() error {
	if w.process == nil {
		return nil
	}
	_ = w.orders.Close() // Wait tells how the process took it
	err := errors.Join(w.process.Wait(), w.outcomes.Close())
	w.process = nil
	if err != nil {
		const mostBytes = 4000 // the first stack, and not those of all goroutines
		return fmt.Errorf("%.*s\n%w", mostBytes, bytes.TrimSpace(w.output.Bytes()), err)
	}
	return nil
}
