package control

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestRootLooksWhereTheSystemdUnitListens(t *testing.T) {
	unit, err := os.ReadFile("../../release/packaging/ssrd@.service")
	if err != nil {
		t.Fatal(err)
	}
	if want := "--control " + standardFolders(0)[0] + "/%i.sock"; !strings.Contains(string(unit), want) {
		t.Errorf("the unit lacks %s", want)
	}
	for _, value := range []string{"", "relative", filepath.Join(t.TempDir(), "absent")} {
		t.Setenv("XDG_RUNTIME_DIR", value)
		if got := folders(); !slices.Equal(got, standardFolders(os.Geteuid())) {
			t.Errorf("with XDG_RUNTIME_DIR=%q the folders are %v", value, got)
		}
	}
}

func TestAFolderThatOthersCanWriteToIsNotTrusted(t *testing.T) {
	runtime := t.TempDir()
	t.Setenv("XDG_RUNTIME_DIR", runtime)
	folder := filepath.Join(runtime, "ssrd")
	if _, err := Folder(); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(folder, "1.sock"), nil, 0o600); err != nil || len(socketsIn(folder)) != 1 {
		t.Fatal(err, socketsIn(folder))
	}
	if err := os.Chmod(folder, 0o777); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(""); err == nil || !strings.Contains(err.Error(), "only you") {
		t.Errorf("Listen gave %v", err)
	}
	if found := socketsIn(folder); found != nil {
		t.Errorf("trusted %v", found)
	}
}
