package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"

	"ssrd/internal/rig/repeatable/overlay"
)

var simulation = test{"internal/rig/simulation", "TestSimulation"}

// These find in a test's output what failed. Nothing else counts as a catch: a mutant that
// merely makes some situation rare has not been seen to do harm.
var (
	failedSeed = regexp.MustCompile(`seed (\d+): .*`)
	failedTest = regexp.MustCompile(`FAIL: Test\w+|panic: testdisk: .*`) // a test disk panics when it is misused
)

// lab runs tests with one mutant switched on, or none.
type lab struct {
	seeds    int
	binaries map[string]string // by directory
}

// newLab builds the tests that the mutants need, in a scratch directory.
func newLab(scratch string, list []mutant, seeds int) (lab, error) {
	l := lab{seeds: seeds, binaries: map[string]string{}}
	index, err := writeOverlay(scratch, list)
	if err != nil {
		return l, err
	}
	for _, m := range list {
		t := cmp.Or(m.test, simulation)
		if l.binaries[t.directory] != "" {
			continue
		}
		binary := filepath.Join(scratch, fmt.Sprint(len(l.binaries), ".test"))
		arguments := slices.Concat([]string{"test", "-c", "-o", binary, "-ldflags=-w"}, overlay.BuildFlags(index))
		build := exec.Command("go", append(arguments, "./"+t.directory)...)
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := build.CombinedOutput(); err != nil {
			return l, fmt.Errorf("the mutants do not compile: %w\n%s", err, output)
		}
		l.binaries[t.directory] = binary
	}
	return l, nil
}

func writeOverlay(directory string, list []mutant) (string, error) {
	root, err := os.Getwd()
	if err != nil {
		return "", err
	}
	files, err := overlay.SeededRuntime()
	if err != nil {
		return "", err
	}
	if err := graft(files, root, list); err != nil {
		return "", err
	}
	return files.Write(directory)
}

// try says what caught a mutant. The same seed or test must pass without it.
func (l lab) try(m mutant) (reason string, err error) {
	t, failure, flags := m.test, failedTest, []string{"-test.timeout=2m"}
	if m.test == (test{}) {
		t, failure, flags = simulation, failedSeed, []string{"-processes=1", fmt.Sprint("-seeds=", l.seeds)}
	}
	output, err := l.run(t, m.name, flags)
	found := failure.FindStringSubmatch(output)
	switch {
	case err == nil:
		return "", errors.New("it survived")
	case found == nil:
		return "", fmt.Errorf("no seed or test reported a failure, but: %w\n%.500s", err, output)
	case t == simulation:
		flags = []string{"-processes=1", "-seeds=1", "-first=" + found[1]}
	}
	if output, err := l.run(t, "", flags); err != nil {
		return "", fmt.Errorf("the unchanged source fails too: %w\n%.500s", err, output)
	}
	return found[0], nil
}

// run runs a test up to its first failure.
func (l lab) run(t test, mutantName string, flags []string) (string, error) {
	command := exec.Command(l.binaries[t.directory], append([]string{"-test.failfast", "-test.run=^" + t.name + "$"}, flags...)...)
	command.Dir, command.Env = t.directory, append(os.Environ(), mutantVariable+"="+mutantName)
	output, err := command.CombinedOutput()
	return string(output), err
}
