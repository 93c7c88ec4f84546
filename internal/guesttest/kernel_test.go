package guesttest

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"ssrd/internal/testtool"
)

// cacheFolder needs a new number when guestModules changes.
const cacheFolder = "guest-kernel-1"

func guestModules() []string {
	return strings.Fields("virtio_pci virtio_scsi sd_mod 9pnet_virtio 9p crc32c_generic ext4 raid1 nbd")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, folder, program string, arguments ...string) string {
	t.Helper()
	var complaints bytes.Buffer
	command := exec.Command(testtool.Need(t, program), arguments...)
	command.Dir, command.Stderr, command.Env = folder, &complaints, append(os.Environ(), "LC_ALL=C", "CGO_ENABLED=0")
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, arguments, err, &complaints)
	}
	return string(output)
}

// cachedKernel returns a folder with vmlinuz, and a root with the modules.
func cachedKernel(t *testing.T) string {
	if runtime.GOARCH != "amd64" {
		testtool.Unavailable(t, "the guest runs the host's programs, and is built for amd64")
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = t.TempDir()
	}
	folder := filepath.Join(cache, "ssrd", cacheFolder)
	if _, err := os.Stat(folder); err == nil {
		return folder
	}
	must(t, os.MkdirAll(filepath.Dir(folder), 0o755))
	partial, err := os.MkdirTemp(filepath.Dir(folder), "partial")
	must(t, err)
	defer func() { must(t, os.RemoveAll(partial)) }()
	extractKernel(t, downloadKernel(t), partial)
	if err := os.Rename(partial, folder); !errors.Is(err, fs.ErrExist) { // another run got there first
		must(t, err)
	}
	return folder
}

func downloadKernel(t *testing.T) (unpacked string) {
	depends, _ := exec.Command(testtool.Need(t, "apt-cache"), "depends", "linux-image-amd64").Output() // judged by its output
	name := regexp.MustCompile(`linux-image-\d\S+`).Find(depends)
	if name == nil {
		testtool.Unavailable(t, "apt knows no linux-image-amd64; on Debian, run apt-get update")
	}
	folder := t.TempDir()
	run(t, folder, "apt-get", "download", string(name))
	run(t, folder, "dpkg-deb", "--extract", only(t, folder+"/*.deb"), "unpacked")
	return filepath.Join(folder, "unpacked")
}

func only(t *testing.T, pattern string) string {
	matches, err := filepath.Glob(pattern)
	if err != nil || len(matches) != 1 {
		t.Fatalf("%s matches %q, %v", pattern, matches, err)
	}
	return matches[0]
}

// extractKernel keeps the image, and the modules that the guest loads.
func extractKernel(t *testing.T, unpacked, to string) {
	image := only(t, unpacked+"/boot/vmlinuz-*")
	version := strings.TrimPrefix(filepath.Base(image), "vmlinuz-")
	copyFile(t, image, filepath.Join(to, "vmlinuz"))
	base := unpacked
	if _, err := os.Stat(unpacked + "/usr/lib/modules"); err == nil {
		base += "/usr"
	}
	run(t, "", "depmod", "--basedir", base, version)
	needed := run(t, "", "modprobe", append([]string{"--dirname", base, "--set-version", version, "--show-depends", "--all"}, guestModules()...)...)
	files := regexp.MustCompile(`/lib/modules/\S+\.ko\S*`).FindAllString(needed, -1)
	for _, file := range append(files, "/lib/modules/"+version+"/modules.order", "/lib/modules/"+version+"/modules.builtin") {
		copyFile(t, base+file, filepath.Join(to, "root", file))
	}
	run(t, "", "depmod", "--basedir", filepath.Join(to, "root"), version)
}

func copyFile(t *testing.T, from, to string) {
	content, err := os.ReadFile(from)
	must(t, err)
	must(t, errors.Join(os.MkdirAll(filepath.Dir(to), 0o755), os.WriteFile(to, content, 0o755)))
}

// archive is an initial RAM disk, in cpio's "newc" format.
type archive struct{ bytes.Buffer }

func (a *archive) add(name string, mode uint32, content []byte) {
	pad := func() { a.Write(make([]byte, -a.Len()&3)) }
	a.WriteString("070701")
	for _, field := range []int{0, int(mode), 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
		fmt.Fprintf(a, "%08x", field)
	}
	a.WriteString(name + "\x00")
	pad()
	a.Write(content)
	pad()
}

func initialDisk(t *testing.T, kernel string) []byte {
	const folder, program = 0o040755, 0o100755
	var a archive
	root := os.DirFS(filepath.Join(kernel, "root"))
	must(t, fs.WalkDir(root, "lib", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			a.add(name, folder, nil)
			return err
		}
		content, err := fs.ReadFile(root, name)
		a.add(name, program, content)
		return err
	}))
	for _, file := range []string{testtool.Need(t, "busybox"), "testdata/init"} {
		content, err := os.ReadFile(file)
		must(t, err)
		a.add(path.Base(file), program, content)
	}
	a.add("TRAILER!!!", 0, nil)
	return a.Bytes()
}
