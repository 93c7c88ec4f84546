// Command mutants shows that the tests can fail. It takes one safeguard at a time out of the
// source, through a build overlay, and requires that a test notices. list.txt has the changes.
//
// Run it at the top of the module. Arguments pick the mutants whose names begin with them.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
)

func main() {
	log.SetFlags(0)
	seeds := flag.Int("seeds", 3000, "how many seeds a mutant may survive")
	parallel := flag.Int("parallel", runtime.NumCPU(), "how many mutants to try at a time")
	flag.Parse()
	if err := run(flag.Args(), *seeds, max(*parallel, 1)); err != nil {
		log.Fatal(err)
	}
}

func run(prefixes []string, seeds, parallel int) (err error) {
	list, err := parseList(listText)
	if err != nil {
		return err
	}
	if list, err = choose(list, prefixes); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("", "ssrd-mutants")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	l, err := newLab(scratch, list, seeds)
	if err != nil {
		return err
	}
	return tryAll(l, list, parallel)
}

func choose(list []mutant, prefixes []string) ([]mutant, error) {
	for _, prefix := range prefixes {
		if !slices.ContainsFunc(list, func(m mutant) bool { return strings.HasPrefix(m.name, prefix) }) {
			return nil, fmt.Errorf("no mutant's name begins with %s", prefix)
		}
	}
	return slices.DeleteFunc(list, func(m mutant) bool {
		return len(prefixes) > 0 && !slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(m.name, p) })
	}), nil
}

func tryAll(l lab, list []mutant, parallel int) error {
	var (
		group   errgroup.Group
		mu      sync.Mutex
		missed  []string
		bySeeds int
	)
	group.SetLimit(parallel)
	for _, m := range list {
		group.Go(func() error {
			reason, err := l.try(m)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				missed = append(missed, m.name)
				fmt.Printf("%-36s NOT CAUGHT: %v\n", m.name, err)
				return err
			}
			if m.test == (test{}) {
				bySeeds++
			}
			fmt.Printf("%-36s %.120s\n", m.name, reason)
			return nil
		})
	}
	err := group.Wait()
	fmt.Printf("%d of %d caught, %d of them by the simulation.\n", len(list)-len(missed), len(list), bySeeds)
	if err != nil {
		return fmt.Errorf("not caught: %s", strings.Join(missed, " "))
	}
	return nil
}
