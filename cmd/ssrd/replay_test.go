package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// writeStreamTrace has one stream of 100 reads, and a write.
func writeStreamTrace(t *testing.T) string {
	text := "time;op;offset;size\n0;W;0;512\n"
	for i := range 100 {
		text += fmt.Sprintf("%d;R;%d;65536\n", i, (i+1)*65536)
	}
	path := filepath.Join(t.TempDir(), "stream.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func runReplay(arguments ...string) (stdout, stderr string, err error) {
	var out, errOut strings.Builder
	cmd := newRootCommand()
	cmd.SetOut(&out)
	cmd.SetErr(&errOut)
	cmd.SetArgs(append([]string{"replay"}, arguments...))
	err = cmd.Execute()
	return out.String(), errOut.String(), err
}

func TestReplayPrintsTheDocumentedKeys(t *testing.T) {
	stdout, stderr, err := runReplay(writeStreamTrace(t), "--compare", "none, SSR", "--cache", "4M,8M", "--disk-model", "instant",
		"--prefetch-size", "request", "--warm-up", "50%", "--reads-only", "--json")
	var results []map[string]any
	if err != nil || json.Unmarshal([]byte(stdout), &results) != nil || len(results) != 4 {
		t.Fatalf("got %v: %s", err, stdout)
	}
	for key, want := range map[string]any{
		"prefetch": "ssr", "cache_bytes": 8.0 * (1 << 20), "reads": 50.0, "writes": 0.0, "hit_ratio": 1.0,
		"disk_read_bytes": 50.0 * 65536, "mean_latency_ms": 0.0, "traffic": 1.0,
	} {
		if got := results[3][key]; got != want {
			t.Errorf("%s is %v, want %v", key, got, want)
		}
	}
	if !strings.Contains(stderr, "note: assumed that times are in units of 1s (--time-unit)") {
		t.Errorf("the guessed unit is not mentioned in %q", stderr)
	}
}

func TestReplayPrintsATableAndReplacesItsPage(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	if _, _, err := runReplay(writeStreamTrace(t), "--compare", "none", "--html", page); err != nil {
		t.Fatal(err)
	}
	stdout, _, err := runReplay(writeStreamTrace(t), "--prefetch", "base", "--html", page)
	if err != nil || !strings.Contains(stdout, "100 reads") || !strings.Contains(stdout, "0.990") {
		t.Errorf("got %v: %s", err, stdout)
	}
	if html, err := os.ReadFile(page); !strings.Contains(string(html), "<td>0.990</td>") {
		t.Errorf("the page lacks the hit ratio: %v", err)
	}
}

func TestReplayRefusesBadFlags(t *testing.T) {
	path := writeStreamTrace(t)
	uri := "nbd+unix:///?socket=" + filepath.Join(t.TempDir(), "absent")
	for arguments, want := range map[string]string{
		"--compare sssr":              `"sssr"`,
		"--compare ssr,":              "empty policy",
		"--compare lstm":              "--model",
		"--model m":                   "add lstm",
		"--cache lots":                "--cache",
		"--cache 0":                   "zero",
		"--disk-model tape":           "hdd",
		"--members 0":                 "0 members",
		"--members 3":                 "even",
		"--chunk 3K":                  "power of two",
		"--prefetch-size some":        "auto, request",
		"--warm-up 70":                "70%",
		"--speed NaN":                 "positive",
		"--depth 5000":                "1 to 1024",
		"--time-unit hours":           "100ns",
		"--html " + path:              "not a page",
		"--uri=":                      "is empty",
		"--destroy-data-with-writes":  "needs --uri",
		"--cache 1M --uri " + uri:     "--cache is for a modelled array",
		"--reads-only --uri " + uri:   "connect to",
		"--depth 1 --speed 2":         "give one",
		"a-second-trace --reads-only": "one trace",
	} {
		stdout, _, err := runReplay(append(strings.Fields(arguments), path)...)
		if err == nil || !strings.Contains(err.Error(), want) || stdout != "" {
			t.Errorf("%s: got %v, want %q", arguments, err, want)
		}
	}
}
