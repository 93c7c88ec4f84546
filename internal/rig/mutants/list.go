package main

import (
	_ "embed"
	"fmt"
	"strings"
)

//go:embed list.txt
var listText string

// mutant is one entry of list.txt, which describes the fields.
type mutant struct {
	name, file, function string
	old, new             string
	test                 test // zero if the simulation must catch it
}

// test names a test function, and the directory of its package.
type test struct{ directory, name string }

func parseList(text string) (list []mutant, err error) {
	names := map[string]bool{}
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		m, err := parseMutant(paragraph)
		switch {
		case err != nil:
			return nil, err
		case m == mutant{}:
			continue
		case m.name == "" || m.function == "" || m.old == "" || m.old == m.new:
			return nil, fmt.Errorf("this lacks a name, a function or a change:\n%s", paragraph)
		case names[m.name]:
			return nil, fmt.Errorf("two mutants are named %s", m.name)
		}
		names[m.name] = true
		list = append(list, m)
	}
	return list, nil
}

func parseMutant(paragraph string) (m mutant, err error) {
	for line := range strings.Lines(paragraph) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch key {
		case "", "#":
		case "mutant":
			m.name = value
		case "in":
			m.file, m.function, _ = strings.Cut(value, " ")
		case "-":
			m.old = value
		case "+":
			m.new = value
		case "test":
			m.test.directory, m.test.name, _ = strings.Cut(value, " ")
		default:
			return m, fmt.Errorf("a line cannot begin like this: %s", line)
		}
	}
	return m, nil
}
