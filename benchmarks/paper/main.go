// Command paper repeats the experiments of "I/O Data Prefetching based on
// Sequential Stream Recognition" on ssrd's own code, in virtual time. It draws
// the plots, and prints as Markdown where each of the paper's claims holds.
//
//	go run ./benchmarks/paper -plots docs/plots
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
)

func main() {
	folder := flag.String("plots", "docs/plots", "folder for the plots")
	reads := flag.Int("reads", 10000, "reads scored in each run")
	runs := flag.Int("runs", 10, "runs for each point, with different seeds")
	flag.Parse()
	if err := reproduce(os.Stdout, *folder, effort{reads: *reads, runs: *runs}); err != nil {
		fmt.Fprintln(os.Stderr, "paper:", err)
		os.Exit(1)
	}
}

func reproduce(out io.Writer, folder string, e effort) error {
	if e.reads < 100 || e.runs < 2 {
		return fmt.Errorf("%d reads in %d runs are too few: use at least 100 and 2", e.reads, e.runs)
	}
	s := newStudy()
	if err := s.measure(e); err != nil {
		return err
	}
	s.writeClaims(out)
	s.writeFigures(out)
	return s.draw(folder)
}
