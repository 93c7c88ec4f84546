package member

import (
	"os"
	"path/filepath"
	"testing"
)

func TestAbsoluteMeansTheCallersFolder(t *testing.T) {
	base := t.TempDir()
	here := filepath.Join(base, "a b")
	if err := os.Mkdir(here, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Chdir(here)
	for name, want := range map[string]string{
		"new.img":                       here + "/new.img",
		"./sdzz":                        here + "/sdzz",
		"link/../new.img":               here + "/link/../new.img",
		"sdzz":                          "/dev/sdzz",
		"/srv/new.img":                  "/srv/new.img",
		"nbd://host/x":                  "nbd://host/x",
		"nbd+unix:///?socket=/s":        "nbd+unix:///?socket=/s",
		"nbd+unix:///?socket=%2fs":      "nbd+unix:///?socket=%2fs",
		"nbd+unix:///?socket=s":         "nbd+unix:///?socket=" + base + "/a%20b/s",
		"nbds://h?tls-certificates=pki": "nbds://h?tls-certificates=" + base + "/a%20b/pki",
	} {
		if got, err := Absolute(name); got != want || err != nil {
			t.Errorf("Absolute(%q) = %q, %v; want %q", name, got, err, want)
		}
	}
}
