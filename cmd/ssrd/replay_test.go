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

func TestReplayShowsCacheDisksBesideNone(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.html")
	arguments := []string{writeStreamTrace(t), "--compare", "ssr", "--cache-disks", "64M,64M", "--cache-mode", "writethrough,writeback"}
	stdout, _, err := runReplay(append(arguments, "--html", page)...)
	html, readErr := os.ReadFile(page)
	if err != nil || readErr != nil {
		t.Fatal(err, readErr)
	}
	for _, want := range []string{"64 MiB and 64 MiB: model SSDs (500 MB/s, 100µs a request)", "writethrough", "writeback", "write ms", "Cache disks do not pay"} {
		if !strings.Contains(stdout, want) || !strings.Contains(string(html), want) {
			t.Errorf("the table or the page lacks %q:\n%s", want, stdout)
		}
	}

	stdout, _, err = runReplay(append(arguments, "--json")...)
	var results []struct {
		CacheDisks *struct {
			Mode       string
			SizesBytes []int64 `json:"sizes_bytes"`
		} `json:"cache_disks"`
	}
	if err != nil || json.Unmarshal([]byte(stdout), &results) != nil || len(results) != 3 {
		t.Fatalf("got %v: %s", err, stdout)
	}
	if last := results[2].CacheDisks; results[0].CacheDisks != nil || last == nil || last.Mode != "writeback" || last.SizesBytes[1] != 64<<20 {
		t.Errorf("got %s", stdout)
	}
}

func TestReplayRefusesBadFlags(t *testing.T) {
	path := writeStreamTrace(t)
	uri := "nbd+unix:///?socket=" + filepath.Join(t.TempDir(), "absent")
	for arguments, want := range map[string]string{
		"--compare sssr":                        `"sssr"`,
		"--compare ssr,":                        "empty policy",
		"--compare lstm":                        "--model",
		"--cache-disks nvme0n1":                 "sizes of model SSDs",
		"--cache-disks 1G,1G,1G":                "at most two",
		"--cache-disks 1M":                      "4.0 MiB",
		"--cache-disks=":                        "give the sizes",
		"--cache-mode writeback":                "give the sizes",
		"--cache-disks 1G --cache-mode=":        "is empty",
		"--cache-disks 1G --cache-mode fast":    "writeback",
		"--cache-disks 1G --disk-model instant": "instant disks",
		"--model m":                             "add lstm",
		"--cache lots":                          "--cache",
		"--cache 0":                             "zero",
		"--disk-model tape":                     "hdd",
		"--members 0":                           "0 members",
		"--members 3":                           "even",
		"--chunk 3K":                            "power of two",
		"--prefetch-size some":                  "auto, request",
		"--warm-up 70":                          "70%",
		"--speed NaN":                           "positive",
		"--depth 5000":                          "1 to 1024",
		"--time-unit hours":                     "100ns",
		"--html " + path:                        "not a page",
		"--uri=":                                "is empty",
		"--destroy-data-with-writes":            "needs --uri",
		"--cache 1M --uri " + uri:               "--cache is for a modelled array",
		"--reads-only --uri " + uri:             "connect to",
		"--depth 1 --speed 2":                   "give one",
		"a-second-trace --reads-only":           "one trace",
	} {
		stdout, _, err := runReplay(append(strings.Fields(arguments), path)...)
		if err == nil || !strings.Contains(err.Error(), want) || stdout != "" {
			t.Errorf("%s: got %v, want %q", arguments, err, want)
		}
	}
}
