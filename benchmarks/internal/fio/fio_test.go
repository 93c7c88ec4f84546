package fio

import (
	"testing"
	"time"
)

const report = `{"jobs": [{"read": {"total_ios": 6, "iops": 3}}]}` + "\n"

func TestFiguresAreScaledBackToFullSpeed(t *testing.T) {
	// The first request ends before the window, and the last after it.
	result, err := Parse(report + "w\n3000, 8000000, 1, 3000000, 0\n500, 90000000, 1, 1, 0\n1200, 4000000, 1, 1000000, 0\n5000, 1, 1, 1, 0\n")
	if err != nil || result.Read != (Totals{6, 3}) {
		t.Fatal(result, err)
	}
	w := result.Logs["w"].Window(time.Second, 4*time.Second, 2)
	got := [...]float64{w.PerSecond(), w.MegabytesPerSecond(), w.MeanMilliseconds(), w.QuantileMilliseconds(1), w.LongestPauseMilliseconds()}
	if want := [...]float64{1, 2, 3, 4, 1000}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestBrokenResultsAreRefused(t *testing.T) {
	for _, text := range []string{"", "{}", report + "w\n1, 2, 3\n"} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
