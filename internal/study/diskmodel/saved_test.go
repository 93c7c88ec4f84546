package diskmodel

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// savedProfile is version 1 as it was first written. Later releases must read it.
const savedProfile = `{
  "ssrd_disk_profile": 1,
  "size_bytes": 8000000000000,
  "outer_bytes_per_second": 265000000,
  "inner_bytes_per_second": 128000000,
  "random_read_ms": 11.9,
  "queue_gain": 2.4,
  "read_ahead_bytes": 1048576
}
`

func load(t *testing.T, text string) (Model, error) {
	path := filepath.Join(t.TempDir(), "mine")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestSavedProfileGivesItsModelHoweverItIsSaved(t *testing.T) {
	want := Mechanics{"mine", 11900*time.Microsecond - turnTime/2, 265e6, 128e6, 32, 85e6, 1 << 20, 8e12}
	wide := "\xff\xfe" + strings.Join(strings.Split(savedProfile, ""), "\x00") + "\x00"
	for _, text := range []string{savedProfile, "\ufeff" + strings.ReplaceAll(savedProfile, "\n", "\r\n"), wide} {
		if got, err := load(t, text); err != nil || got != want {
			t.Errorf("%q gave %#v, %v", text, got, err)
		}
	}
	quick := Profile{Name: "mine", Latency: 100 * time.Microsecond, BytesPerSecond: 196.5e6}
	if got, err := load(t, strings.Replace(savedProfile, "11.9", "0.1", 1)); err != nil || got != quick {
		t.Errorf("an SSD gave %#v, %v", got, err)
	}
	if text, err := (Measured{8e12, 265e6, 128e6, 11.9, 2.4, 1 << 20}).Save(); err != nil || string(text) != savedProfile {
		t.Errorf("it is saved as %s, %v", text, err)
	}
}

func TestBadProfileIsRefusedWithItsCause(t *testing.T) {
	if _, err := (Measured{1 << 51, 265e6, 128e6, 11.9, 2.4, 0}).Save(); err == nil {
		t.Error("a profile was saved that cannot be read")
	}
	for _, c := range [][3]string{
		{savedProfile, "", "ssrd measure --save"}, {savedProfile, "{}", "no ssrd_disk_profile"}, {savedProfile, savedProfile + "x", "after top-level"},
		{`profile": 1`, `profile": 2`, "version 2"}, {"queue_gain", "queue_gian", "queue_gian"}, {"11.9", "-1", "random_read_ms"},
		{`"size_bytes": 8000000000000,`, "", "size_bytes is missing"}, {"128000000", `"fast"`, "inner_bytes_per_second"},
	} {
		if _, err := load(t, strings.Replace(savedProfile, c[0], c[1], 1)); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%q gave %v, not %q", c[1], err, c[2])
		}
	}
}
