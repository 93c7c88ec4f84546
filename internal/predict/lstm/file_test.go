package lstm

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantEntries(t *testing.T, folder string, count int) {
	t.Helper()
	if entries, err := os.ReadDir(folder); err != nil || len(entries) != count {
		t.Errorf("the folder has %v, %v; want %d entries", entries, err, count)
	}
}

func TestSaveReplacesAModelThroughALink(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("model", nil, 0o600))
	must(t, randomModel(1, 1).Save("model"))
	must(t, os.Symlink("model", "link"))
	must(t, CheckDestination("link"))

	want := randomModel(2, 3)
	must(t, want.Save("link"))
	broken := randomModel(1, 1)
	broken.Network.Weights[0] = float32(math.Inf(1))
	if broken.Save("model") == nil {
		t.Error("saved a model that cannot be loaded")
	}
	if got, err := Load("model"); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("loaded %+v, %v; want %+v", got, err, want)
	}
	wantEntries(t, ".", 2)
}

func TestOtherFilesAreNeitherReplacedNorLoaded(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("trace", []byte("0,0,4096\n"), 0o600))
	must(t, os.Symlink("trace", "link"))
	must(t, os.Symlink("nowhere", "dangling"))
	must(t, syscall.Mkfifo("fifo", 0o600))
	for _, path := range []string{"trace", "link", "dangling", "fifo", ".", "", filepath.Join("absent", "model")} {
		if CheckDestination(path) == nil || randomModel(1, 1).Save(path) == nil {
			t.Errorf("%q was accepted as a destination", path)
		}
		if _, err := Load(path); err == nil {
			t.Errorf("%q was loaded", path)
		}
	}
	if data, err := os.ReadFile("trace"); err != nil || string(data) != "0,0,4096\n" {
		t.Errorf("the trace now holds %q, %v", data, err)
	}
	wantEntries(t, ".", 4)
}
