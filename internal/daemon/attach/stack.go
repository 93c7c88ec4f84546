package attach

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const writeBackTime = 30 * time.Second

// builtOn returns the sysfs folders of a block device's partitions, and of the devices
// that hold it, such as those of LVM, LUKS and md.
func builtOn(folder string) (above []string) {
	partitions, _ := filepath.Glob(filepath.Join(folder, "*", "partition")) // the patterns are well formed
	for _, marker := range partitions {
		above = append(above, filepath.Dir(marker))
	}
	holders, _ := filepath.Glob(filepath.Join(folder, "holders", "*"))
	return append(above, holders...)
}

// stack returns the sysfs folders of a block device and of all that is built on it.
// Each comes once, and before those that it writes to.
func stack(folder string) (folders []string) {
	var visit func(folder string)
	visit = func(folder string) {
		if slices.ContainsFunc(folders, func(seen string) bool { return nodeOf(seen) == nodeOf(folder) }) {
			return
		}
		for _, above := range builtOn(folder) {
			visit(above)
		}
		folders = append(folders, folder)
	}
	visit(folder)
	return folders
}

func nodeOf(folder string) string { return "/dev/" + filepath.Base(folder) }

// IsMounted tells whether a file system or swap uses the device or anything built on it.
// Those claim their device, so this also sees mounts in other namespaces.
func (d *Device) IsMounted() bool {
	return slices.ContainsFunc(stack(thisHost.folder(d.index)), func(folder string) bool {
		if len(builtOn(folder)) > 0 {
			return false
		}
		file, err := os.OpenFile(nodeOf(folder), os.O_RDONLY|os.O_EXCL, 0)
		if err == nil {
			_ = file.Close()
		}
		return errors.Is(err, unix.EBUSY)
	})
}

// announce tells udev that the device is new. To the kernel it has only changed, and LVM's rules activate
// volumes only on a device that was added.
func (d *Device) announce() {
	if err := os.WriteFile(filepath.Join(thisHost.folder(d.index), "uevent"), []byte("add"), 0); err != nil {
		d.config.Logger.Warn("cannot announce the device, so LVM may leave its volumes inactive", "device", d.Path(), "error", err)
	}
}

// Dismantle removes the devices of LVM, LUKS and md that are built on this one, from the top down, so that they can
// write their last metadata. It reports whether none is left. One that is open stays, and so does all below it.
func (d *Device) Dismantle(ctx context.Context) (bare bool) {
	for _, layer := range stack(thisHost.folder(d.index)) {
		var command *exec.Cmd
		if name := sysfsText(layer, "dm/name"); name != "" {
			// udev may have ended by now.
			command = exec.CommandContext(ctx, "dmsetup", "remove", "--noudevsync", "--", name)
		} else if sysfsText(layer, "md/level") != "" {
			command = exec.CommandContext(ctx, "mdadm", "--stop", nodeOf(layer))
		}
		if command != nil && command.Run() != nil {
			return false
		}
	}
	return true
}

// writeBack tries to sync the file systems that are still mounted, in case no server
// comes back for them. Children do the waiting: a thread of ours that was stuck on the
// paused device would keep the members locked.
func writeBack(ctx context.Context, folder string) {
	ctx, cancel := context.WithTimeout(ctx, writeBackTime)
	defer cancel()
	for _, layer := range stack(folder) {
		command := exec.Command("/sbin/blockdev", "--flushbufs", nodeOf(layer))
		if command.Start() != nil {
			return
		}
		ended := make(chan struct{})
		go func() {
			_ = command.Wait() // the device is paused either way
			close(ended)
		}()
		select {
		case <-ended:
		case <-ctx.Done():
			return
		}
	}
}
