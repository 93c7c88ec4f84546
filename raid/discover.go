package raid

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"ssrd/internal/disk/member"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// peers lists the host's block devices among which the array's members may turn up: none
// for an array of files or URIs, and only loop devices for an array of those.
func (c Config) peers() []member.BlockDevice {
	if c.listDisks != nil {
		return c.listDisks()
	}
	var loops, others bool
	for _, name := range c.Disks {
		path, _ := member.Resolve(name) // a bad name was refused at the start
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		isLoop := strings.HasPrefix(path, "/dev/loop")
		loops, others = loops || isLoop, others || !isLoop && strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/")
	}
	if !loops && !others || c.openDisk != nil {
		return nil
	}
	return slices.DeleteFunc(member.BlockDevices(), func(d member.BlockDevice) bool { return !others && !strings.HasPrefix(d.Path, "/dev/loop") })
}

// arrivals tells which block devices have appeared since the start. Looking only at those
// wakes no disk that sleeps.
type arrivals struct {
	config        Config
	atStart, seen []member.BlockDevice
}

func newArrivals(c Config) arrivals { return arrivals{config: c, atStart: c.peersAtStart} }

// since also forgets the rejection of a name that now leads to another disk.
func (a *arrivals) since(leastBytes int64, rejected map[string]backoff) (names []string) {
	now := a.config.peers()
	for _, device := range now {
		if device.SizeBytes < leastBytes || slices.Contains(a.atStart, device) {
			continue
		}
		if names = append(names, device.Path); !slices.Contains(a.seen, device) {
			delete(rejected, device.Path)
		}
	}
	a.seen = now
	return names
}

// look reads the disks' metadata, with no lock. Those that cannot be opened are Unusable.
func (c Config) look(names []string) []*inspect.Disk {
	const atOnce = 16
	disks := make([]*inspect.Disk, len(names))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, name := range names {
		group.Go(func() error {
			disks[i] = c.reader().OpenOne(name)
			disks[i].Close()
			return nil
		})
	}
	_ = group.Wait() // none fails
	return disks
}

func pathsOf(devices []member.BlockDevice) (paths []string) {
	for _, device := range devices {
		paths = append(paths, device.Path)
	}
	return paths
}

func (c Config) hostDisks() []string {
	if c.listDisks != nil {
		return pathsOf(c.listDisks())
	}
	return pathsOf(member.BlockDevices())
}

// withMembersFound narrows Disks down to those of the array that UUID names.
func (c Config) withMembersFound() (Config, error) {
	candidates := c.Disks
	if len(candidates) == 0 {
		candidates = c.hostDisks()
	}
	listed := c.Disks
	c.Disks, c.searched = nil, len(listed) == 0
	var unreadable []error
	for _, d := range c.look(candidates) {
		if d.Remains != nil {
			d.Findings = *d.Remains // it is named, and may be picked
		}
		switch {
		case d.HoldsArray() && strings.EqualFold(d.Array.String(), strings.TrimSpace(c.UUID)):
			c.Disks = append(c.Disks, d.Name)
		case d.Unusable != nil && len(listed) > 0:
			c.absent = append(c.absent, d.Name)
			fallthrough
		case errors.Is(d.Unusable, os.ErrPermission) && len(unreadable) == 0:
			unreadable = append(unreadable, d.Unusable)
		}
	}
	if len(c.Disks) == 0 {
		return c, errors.Join(fmt.Errorf("no disk of the array %s was found; ssrd scan lists the arrays that are here", c.UUID), errors.Join(unreadable...))
	}
	c.Spares = slices.DeleteFunc(slices.Clone(c.Spares), func(spare string) bool {
		return slices.ContainsFunc(c.Disks, func(name string) bool { return sameDisk(name, spare) })
	})
	return c, nil
}

func sameDisk(x, y string) bool {
	stat := func(name string) os.FileInfo {
		path, _ := member.Resolve(name) // a bad name is no disk
		info, _ := os.Stat(path)
		return info
	}
	first, second := stat(x), stat(y)
	return x == y || first != nil && second != nil && os.SameFile(first, second)
}

// openReplacements looks among the host's block devices for the members that a replacement brought in,
// and that no configuration has named since. To a copy of an array, the original's disks look like its
// own. So they are taken only if no disk here has a twin, no listed one has been started apart, and they can serve as they are.
func (c Config) openReplacements(disks []*inspect.Disk, peers func() []*inspect.Disk) (found []*inspect.Disk) {
	if c.UUID != "" || c.Degraded || !slices.ContainsFunc(disks, (*inspect.Disk).HoldsArray) {
		return nil
	}
	listed := c.witnesses(disks)
	wanted := func(member superblock.Slot) bool {
		return member.Unlisted && !slices.ContainsFunc(listed, func(w *assembly.Disk) bool { return w.Member == member.Member })
	}
	if !slices.ContainsFunc(listed, func(w *assembly.Disk) bool { return slices.ContainsFunc(w.Slots, wanted) }) {
		return nil
	}
	names := map[superblock.UUID]string{}
	for _, w := range listed {
		names[w.Member] = w.Name
	}
	for _, d := range peers() {
		if !d.HoldsArray() || d.Identity != listed[0].Identity {
			continue
		}
		if name, seen := names[d.Member]; seen && !sameDisk(name, d.Name) {
			inspect.CloseAll(found)
			return nil
		}
		if names[d.Member] = d.Name; !d.IsExtra() && wanted(d.Own()) {
			found = append(found, c.opener().OpenOne(d.Name))
		}
	}
	made, err := c.decide(slices.Concat(disks, found), "")
	ranApart := func(d *inspect.Disk) bool {
		seat, _ := made.seatOf(d)
		return d.HoldsArray() && seat.State != superblock.Active && slices.ContainsFunc(d.Lineage.Runs, made.Lineage.Lacks)
	}
	if err != nil || slices.ContainsFunc(disks, ranApart) || slices.ContainsFunc(found, func(d *inspect.Disk) bool { seat, _ := made.seatOf(d); return seat.State != superblock.Active }) {
		inspect.CloseAll(found)
		return nil
	}
	for _, d := range found {
		c.Logger.Warn("found a member that is not listed; add it to --disks, or use --uuid", "slot", d.Slot, "disk", d.Name)
	}
	return found
}

// findUnlisted looks among the host's block devices for the members that a refused start has missed.
// They serve only for advice.
func (c Config) findUnlisted(disks []*inspect.Disk, peers func() []*inspect.Disk, refusal error) []*inspect.Disk {
	if c.UUID != "" || !errors.Is(refusal, assembly.ErrUncovered) && !errors.Is(refusal, assembly.ErrInDoubt) {
		return nil
	}
	listed := c.witnesses(disks)
	return slices.DeleteFunc(slices.Clone(peers()), func(d *inspect.Disk) bool {
		return !d.HoldsArray() || d.Identity != listed[0].Identity ||
			slices.ContainsFunc(listed, func(w *assembly.Disk) bool { return w.Member == d.Member }) ||
			!slices.ContainsFunc(listed, func(w *assembly.Disk) bool { return d.SameStriping(w.Geometry) && w.InSlot(d.Slot).Member == d.Member })
	})
}
