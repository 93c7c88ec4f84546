package guest

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
)

const (
	modules = "virtio_pci virtio_scsi sd_mod 9pnet_virtio 9p crc32c_generic ext4 raid1 raid10 nbd dm-integrity bcache dm-writecache"
	// cacheFolder needs a new number when modules changes.
	cacheFolder = "guest-kernel-4"
)

// Available says why this machine cannot boot a guest, or returns nil.
func Available() error {
	if runtime.GOARCH != "amd64" {
		return errors.New("the guest runs the host's programs, and is built for amd64")
	}
	for _, program := range []string{"qemu-system-x86_64", "busybox", "kmod", "apt-cache"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is not installed; run this through .ci/with-tools", program)
		}
	}
	_, err := kernelPackage()
	return err
}

func kernelPackage() (string, error) {
	depends, _ := run("", "apt-cache", "depends", "linux-image-amd64") // judged by its output
	if name := regexp.MustCompile(`linux-image-\d\S+`).FindString(depends); name != "" {
		return name, nil
	}
	return "", errors.New("apt knows no linux-image-amd64; on Debian, run this through .ci/with-tools")
}

// cachedKernel returns a folder with vmlinuz, and a root with the modules.
func cachedKernel() (folder string, err error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	folder = filepath.Join(cache, "ssrd", cacheFolder)
	if _, err := os.Stat(folder); err == nil {
		return folder, nil
	}
	if err := os.MkdirAll(filepath.Dir(folder), 0o755); err != nil {
		return "", err
	}
	work, err := os.MkdirTemp(filepath.Dir(folder), "partial")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(work)) }()
	if err := downloadKernel(work); err != nil {
		return "", err
	}
	if err := extractKernel(work+"/unpacked", work+"/kept"); err != nil {
		return "", err
	}
	if err := os.Rename(work+"/kept", folder); !errors.Is(err, fs.ErrExist) { // another run got there first
		return folder, err
	}
	return folder, nil
}

func downloadKernel(folder string) error {
	name, err := kernelPackage()
	if err == nil {
		_, err = run(folder, "sh", "-c", `apt-get download "$0" && dpkg-deb --extract ./*.deb unpacked`, name)
	}
	return err
}

// extractKernel keeps the image, and the modules that the guest loads.
func extractKernel(unpacked, to string) error {
	images, _ := fs.Glob(os.DirFS(unpacked), "boot/vmlinuz-*") // the pattern is well formed
	if len(images) != 1 {
		return fmt.Errorf("the kernel's package has these images: %q", images)
	}
	version := strings.TrimPrefix(images[0], "boot/vmlinuz-")
	base := unpacked
	if _, err := os.Stat(unpacked + "/usr/lib/modules"); err == nil {
		base += "/usr"
	}
	if _, err := run("", "/sbin/depmod", "--basedir", base, version); err != nil {
		return err
	}
	needed, err := run("", "/sbin/modprobe", append([]string{"--dirname", base, "--set-version", version, "--show-depends", "--all"}, strings.Fields(modules)...)...)
	if err != nil {
		return err
	}
	err = copyFile(filepath.Join(unpacked, images[0]), filepath.Join(to, "vmlinuz"))
	files := regexp.MustCompile(`/lib/modules/\S+\.ko\S*`).FindAllString(needed, -1)
	for _, file := range append(files, "/lib/modules/"+version+"/modules.order", "/lib/modules/"+version+"/modules.builtin") {
		err = errors.Join(err, copyFile(base+file, filepath.Join(to, "root", file)))
	}
	if err == nil {
		_, err = run("", "/sbin/depmod", "--basedir", filepath.Join(to, "root"), version)
	}
	return err
}

func copyFile(from, to string) error {
	content, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return errors.Join(os.MkdirAll(filepath.Dir(to), 0o755), os.WriteFile(to, content, 0o755))
}

func run(folder, program string, arguments ...string) (string, error) {
	var complaints bytes.Buffer
	command := exec.Command(program, arguments...)
	command.Dir, command.Stderr, command.Env = folder, &complaints, append(os.Environ(), "LC_ALL=C")
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s %q: %w\n%s", program, arguments, err, &complaints)
	}
	return string(output), nil
}
