package ssr

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

var rewrite = flag.Bool("rewrite", false, "rewrite the results in testdata")

// A script has one command on a line, and the result after "->". Numbers are KiB.
//
//	new ENTRIES DEPTH                     start again; DEPTH 0 adapts, -1 is a request
//	read OFFSET LENGTH [late|missed|prefetched]...
//	scan OFFSET LENGTH COUNT [late]       COUNT reads in a row; shows the last prefetch
//	room SIZE
//	wait SECONDS
type script struct {
	recogniser *Recogniser
	now        time.Duration
	roomBytes  int64
}

func (s *script) run(words []string) string {
	var n []int64
	for _, word := range words[1:] {
		if number, err := strconv.ParseInt(word, 10, 64); err == nil {
			n = append(n, number)
		}
	}
	switch words[0] {
	case "new":
		*s = script{recogniser: New(Config{TrackingEntries: int(n[0]), DepthBytes: max(n[1]<<10, DepthOfRequest)}), roomBytes: 1 << 30}
	case "room":
		s.roomBytes = n[0] << 10
	case "wait":
		s.now += time.Duration(n[0]) * time.Second
	case "read":
		return s.scan(n[0]<<10, n[1]<<10, 1, words)
	case "scan":
		return s.scan(n[0]<<10, n[1]<<10, n[2], words)
	default:
		return "unknown command"
	}
	return ""
}

func (s *script) scan(offset, length, count int64, words []string) string {
	var last Decision
	for i := range count {
		d := s.recogniser.Observe(Read{
			Offset: offset + i*length, Length: length, Now: s.now, RoomBytes: s.roomBytes,
			Late: slices.Contains(words, "late"), Missed: slices.Contains(words, "missed"), Prefetched: slices.Contains(words, "prefetched"),
		})
		if d.Prefetch.Length == 0 {
			d.Prefetch = last.Prefetch
		}
		last = d
	}
	result := "random"
	if last.RunBytes > 0 {
		result = fmt.Sprintf("run %d", last.RunBytes>>10)
	}
	return result + describe("prefetch", last.Prefetch) + describe("abandon", last.Abandoned)
}

func describe(verb string, r Range) string {
	if r.Length == 0 {
		return ""
	}
	return fmt.Sprintf(", %s %d+%d", verb, r.Offset>>10, r.Length>>10)
}

func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatal("no scripts: ", err)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		var s script
		lines := strings.Split(string(text), "\n")
		for i, line := range lines {
			if line == "" || line[0] == '#' {
				continue
			}
			command, want, _ := strings.Cut(line, " -> ")
			got := s.run(strings.Fields(command))
			if got != want && !*rewrite {
				t.Errorf("%s:%d: %s gives %q, want %q", path, i+1, command, got, want)
			}
			lines[i] = strings.TrimSuffix(command+" -> "+got, " -> ")
		}
		if *rewrite {
			if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}
}
