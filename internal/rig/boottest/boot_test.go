//go:build boot

package boottest

import "testing"

func TestStopsAndRemoval(t *testing.T) {
	m := newMachine(t)
	m.boot("stop-then-reboot", "abcd")
	m.boot("late", "abcd", "scsi_mod.scan=manual")
	m.boot("removal", "abcd")
}

func TestDisksOverTheYears(t *testing.T) {
	m := newMachine(t)
	m.boot("missing", "acde")
	m.resize("acde", 2*diskBytes)
	m.boot("grow", "acde")
	m.boot("accidents", "acde")
}

func TestTroubleIsTold(t *testing.T) {
	m := newMachine(t)
	m.boot("cannot-start", "ab")
	m.boot("name-passed", "abcde")
}

func TestThinVolumesAndEncryption(t *testing.T) {
	m := newMachine(t)
	m.boot("thin-create", "abcd")
	m.boot("thin-cut", "abcd")
	m.boot("thin-late", "abcd", "scsi_mod.scan=manual")
}

// The kernel has no idle worker threads for the driver yet, as it has for later attaches.
func TestTwentyFirstAttaches(t *testing.T) {
	m := newMachine(t)
	for range 20 {
		m.boot("first-attach", "abcd")
	}
}
