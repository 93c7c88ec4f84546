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
	"slices"
	"strings"
)

const (
	modules = "virtio_pci virtio_scsi sd_mod 9pnet_virtio 9p crc32c_generic ext4 raid1 raid10 nbd dm-integrity bcache dm-writecache virtio_net rbd"
	// cacheFolder needs a new number when modules changes.
	cacheFolder = "guest-kernel-5"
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
	_, err := kernelPackages()
	return err
}

// suiteVariable may name a Debian suite, such as trixie-backports, whose kernel is taken in place of this machine's.
const suiteVariable = "GUEST_SUITE"

// kernelPackages names the image's package, and those that newer kernels keep their files in.
func kernelPackages(aptOptions ...string) ([]string, error) {
	dependencies := func(name, pattern string) []string {
		depends, _ := run("", "apt-cache", append(aptOptions, "depends", name)...) // judged by its output
		return slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(pattern).FindAllString(depends, -1))))
	}
	images := dependencies("linux-image-amd64", `linux-image-\d[^\s>]+`)
	if len(images) == 0 {
		return nil, errors.New("apt knows no linux-image-amd64; on Debian, run this through .ci/with-tools")
	}
	return append(dependencies(images[0], `linux-(modules|binary)-\d[^\s>]+`), images[0]), nil
}

// fetchSuite returns the options by which apt uses package lists of their own, in a folder.
func fetchSuite(suite, folder string) (aptOptions []string, err error) {
	mirrors, err := run("", "apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
	mirror, _, _ := strings.Cut(mirrors, "\n")
	source := fmt.Sprintf("deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s %s main\n", mirror, suite)
	if err = errors.Join(err, os.MkdirAll(folder+"/lists/partial", 0o755), os.WriteFile(folder+"/sources.list", []byte(source), 0o644)); err != nil {
		return nil, err
	}
	for _, option := range []string{"Dir::Etc::sourcelist=%s/sources.list", "Dir::Etc::sourceparts=%s/none", "Dir::State::lists=%s/lists", "Dir::Cache=%s"} {
		aptOptions = append(aptOptions, "-o", fmt.Sprintf(option, folder))
	}
	_, err = run("", "apt-get", append(aptOptions, "-qq", "update")...)
	return slices.Clip(aptOptions), err
}

// cachedKernel returns a folder with vmlinuz, and a root with the modules.
func cachedKernel() (folder string, err error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	folder = filepath.Join(cache, "ssrd", cacheFolder+os.Getenv(suiteVariable))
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

func downloadKernel(folder string) (err error) {
	var aptOptions []string
	if suite := os.Getenv(suiteVariable); suite != "" {
		if aptOptions, err = fetchSuite(suite, folder); err != nil {
			return err
		}
	}
	names, err := kernelPackages(aptOptions...)
	if err == nil {
		const script = `apt-get download "$@" && for package in ./*.deb; do dpkg-deb --extract "$package" unpacked || exit; done`
		_, err = run(folder, "sh", slices.Concat([]string{"-c", script, "sh"}, aptOptions, names)...)
	}
	return err
}

// extractKernel keeps the image, and the modules that the guest loads.
func extractKernel(unpacked, to string) error {
	base := unpacked
	if _, err := os.Stat(unpacked + "/usr/lib/modules"); err == nil {
		base += "/usr"
	}
	versions, _ := os.ReadDir(base + "/lib/modules") // judged by their number
	if len(versions) != 1 {
		return fmt.Errorf("the kernel's packages have modules for %d versions", len(versions))
	}
	version := versions[0].Name()
	image := unpacked + "/boot/vmlinuz-" + version
	if _, err := os.Stat(image); err != nil { // newer packages keep it with the modules
		image = base + "/lib/modules/" + version + "/vmlinuz"
	}
	if _, err := run("", "/sbin/depmod", "--basedir", base, version); err != nil {
		return err
	}
	err := copyFile(image, filepath.Join(to, "vmlinuz"))
	for module := range strings.FieldsSeq(modules) {
		// One that is not found is built in, or else fails the test that needs it.
		needed, _ := run("", "/sbin/modprobe", "--dirname", base, "--set-version", version, "--show-depends", module)
		for _, file := range regexp.MustCompile(`/lib/modules/\S+\.ko\S*`).FindAllString(needed, -1) {
			err = errors.Join(err, copyFile(base+file, filepath.Join(to, "root", file)))
		}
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
