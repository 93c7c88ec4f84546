package server

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"ssrd/internal/daemon/history"
	"ssrd/internal/disk/member"
	"ssrd/nbd"
	"ssrd/raid"
)

// manager carries out the operator's commands on the members.
type manager struct {
	volume            *raid.Volume
	monitor           *monitor
	isCacheDisk       func(disk string) bool
	checkNotOwnVolume func(disk string) error
	// recordDisks follows a change of members.
	recordDisks func()
}

// Fail takes a member out of service.
func (g *manager) Fail(slot int) error { return g.volume.Fail(slot) }

// Scrub starts reading and checking every member.
func (g *manager) Scrub(repair bool) (taskID int, err error) { return g.volume.Scrub(repair) }

// StopScrub ends the running scrub.
func (g *manager) StopScrub() error { return g.volume.StopScrub() }

// PauseScrub ends it, and keeps its place.
func (g *manager) PauseScrub() error { return g.volume.PauseScrub() }

// PauseAdd stops moving data to the new members.
func (g *manager) PauseAdd() error { return g.volume.PauseRestripe() }

// ResumeAdd goes on with that.
func (g *manager) ResumeAdd() (taskID int, err error) { return g.volume.ResumeRestripe() }

// Clear forgets the errors and the wear of a slot's member, or else of a disk, or with neither of all disks.
func (g *manager) Clear(slot int, disk string) ([]history.Disk, error) {
	if g.volume.ReadOnly() {
		return nil, errors.New("the array is read-only, so what the members record cannot be cleared")
	}
	cleared := g.monitor.book.Clear(g.monitor, func(d history.Disk) bool {
		return slot == history.NoSlot && (disk == "" || isSameDisk(d.Path, disk)) || slot != history.NoSlot && slot == d.Slot
	})
	if len(cleared) == 0 {
		return nil, errors.New("that is neither a member nor a cache disk; give a slot or a disk that `ssrd status` shows")
	}
	return cleared, g.monitor.notes.save()
}

// UsableSpare names one as from any folder.
func (g *manager) UsableSpare() (string, error) {
	g.monitor.checkSpares()
	facts, _ := g.monitor.judge()
	for _, name := range facts.Volume.Spares {
		if facts.UnusableSpares[name] == "" {
			return member.Absolute(name)
		}
	}
	return "", errors.New("the array has no spare that can be used; name a blank disk instead")
}

// Salvage reads a block from every disk, unverified.
func (g *manager) Salvage(offset int64) ([]raid.Remnant, error) {
	return g.volume.Salvage(offset)
}

// CancelReplace calls off a swap.
func (g *manager) CancelReplace(slot int) error {
	defer g.recordDisks()
	return g.volume.CancelReplace(slot)
}

// FindSlot runs in the server, since relative names of members start from its folder.
func (g *manager) FindSlot(disk string) (slot int, err error) {
	var slots []int
	for _, m := range g.volume.Status().Members {
		if isSameDisk(m.Path, disk) || isSameDisk(m.Successor, disk) {
			slots = append(slots, m.Slot)
		}
	}
	switch len(slots) {
	case 0:
		if g.isCacheDisk(disk) {
			return 0, fmt.Errorf("%s is a cache disk, not a member", disk)
		}
		return 0, fmt.Errorf("%s is not a member; give a slot or a disk that `ssrd status` shows", disk)
	case 1:
		return slots[0], nil
	}
	// A disk that was pulled leaves its name free for the next one.
	return 0, fmt.Errorf("slots %d and %d both go by the name %s; give the slot's number", slots[0], slots[1], disk)
}

// Replace starts a rebuild or a swap.
func (g *manager) Replace(slot int, disk string, options raid.ReplaceOptions) (raid.Replacement, error) {
	if err := g.checkNotOwnVolume(disk); err != nil {
		return raid.Replacement{}, err
	}
	if notes := g.monitor.notes; notes.recordsSlot(slot) && !options.DryRun {
		// A replacement matters more than its note, and the operator is told to list it.
		if done, err := notes.expectMembers(slot, []string{disk}); err == nil {
			defer done()
		}
	}
	defer g.recordDisks()
	return g.volume.ReplaceWith(slot, knownName(disk, g.volume.Status()), options)
}

// checkNotOwnVolume is needed because to the volume, its own export looks like any other disk.
func (s *server) checkNotOwnVolume(disk string) error {
	isOwnDevice := s.device != nil && (isDeviceOrPartition(disk, s.device.Path()) || isDeviceOrPartition(deviceUnder(disk), s.device.Path()))
	if isOwnDevice || slices.ContainsFunc(s.endpoints, func(e endpoint) bool { return e.answers(disk) }) {
		return fmt.Errorf("%s is this array's own volume, or lies on it; name another disk", disk)
	}
	return nil
}

func isDeviceOrPartition(disk, device string) bool {
	node, _ := filepath.EvalSymlinks(disk)
	return node == device || strings.HasPrefix(node, device+"p")
}

// deviceUnder names the block device whose file system holds a file, or would.
func deviceUnder(path string) string {
	var stat unix.Stat_t
	if nbd.IsURI(path) || unix.Stat(path, &stat) != nil && unix.Stat(filepath.Dir(path), &stat) != nil {
		return ""
	}
	folder, _ := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	return "/dev/" + filepath.Base(folder)
}

// answers tells whether a URI leads to this listener.
func (e endpoint) answers(disk string) bool {
	uri, err := nbd.ParseURI(disk)
	if err != nil || uri.Network != e.Addr().Network() {
		return false
	}
	own, isTCP := e.Addr().(*net.TCPAddr)
	if !isTCP {
		return isSameFile(uri.Address, e.Addr().String())
	}
	target, err := net.ResolveTCPAddr("tcp", uri.Address)
	return err == nil && target.Port == own.Port && (target.IP.Equal(own.IP) || own.IP.IsUnspecified() && isLocal(target.IP))
}

func isLocal(ip net.IP) bool {
	addresses, _ := net.InterfaceAddrs()
	return ip.IsLoopback() || slices.ContainsFunc(addresses, func(address net.Addr) bool {
		network, ok := address.(*net.IPNet)
		return ok && network.IP.Equal(ip)
	})
}

// knownName gives a spare or a member the name under which the volume holds it.
// Under any other it would seem to be locked by someone else.
func knownName(disk string, status raid.Status) string {
	names := slices.Clone(status.Spares)
	for _, m := range status.Members {
		names = append(names, m.Path, m.Successor)
	}
	name, _ := nameAmong(names, disk)
	return name
}

// isSameName compares two names that the server holds.
func isSameName(a, b string) bool {
	located, err := member.Absolute(b)
	return err == nil && isSameDisk(a, located)
}

// isSameDisk compares a name that the volume holds with one that a client has located.
func isSameDisk(name, located string) bool {
	if name == "" {
		return false
	}
	path, err := member.Absolute(name)
	return err == nil && (path == located || isSameFile(path, located))
}

func isSameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}
