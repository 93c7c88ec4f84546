package server

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/amendment"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// Add takes names as a client has located them. The members note them first, since no start could do without them.
func (c *changer) Add(disks []string, options raid.AddOptions) (raid.Addition, error) {
	c.adding.Lock()
	defer c.adding.Unlock()
	volume := c.storage.Volume()
	status, others := volume.Status(), []string(nil)
	if cache := c.storage.Status(); cache.State != cachedisk.StateDetached {
		others = cacheDiskNames(cache)
	}
	disks = slices.Clone(disks)
	for i, disk := range disks {
		if err := c.checkNewRole(disk, slices.Concat(others, disksInService(status))); err != nil {
			return raid.Addition{}, err
		}
		disks[i] = knownName(disk, status)
	}
	preview, err := volume.Add(disks, raid.AddOptions{Force: options.Force, DryRun: true})
	if err != nil || options.DryRun {
		return preview, err
	}
	done, err := c.notes.expectMembers(len(status.Members), disks)
	if err != nil {
		return raid.Addition{}, err
	}
	defer done()
	return volume.Add(disks, options)
}

// expectMembers has the members note disks that are about to get slots from firstSlot on, until done has seen what came of it.
func (n *notes) expectMembers(firstSlot int, disks []string) (done func(), err error) {
	n.mu.Lock()
	n.expecting++
	n.mu.Unlock()
	done = func() {
		n.mu.Lock()
		n.expecting--
		n.mu.Unlock()
		_ = n.save() // the monitor tries again
	}
	if len(n.listedMembers) == 0 { // a start searches the host
		return done, nil
	}
	if err := n.amend(func(a amendment.Set) amendment.Set { return a.WithAdded(firstSlot, eachName(disks, lastingName)) }); err != nil {
		done()
		return nil, fmt.Errorf("cannot note the new disks on the members, so nothing was changed: %w", err)
	}
	return done, nil
}

// recordsSlot reports whether the next start goes by the notes for a slot's disk.
func (n *notes) recordsSlot(slot int) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.amendments.Added != nil && !n.foreign && slot >= n.amendments.Added.FirstSlot
}

// followAdded brings the record of added members up to date. While one is out, the earlier names stay, since
// one may be its. A name that the settings list is theirs from then on. It needs mu.
func (n *notes) followAdded(a amendment.Set) amendment.Set {
	if a.Added == nil || n.foreign || n.expecting > 0 {
		return a
	}
	status, firstSlot := n.volume.Status(), a.Added.FirstSlot
	status.Members = status.Members[min(max(firstSlot, 0), len(status.Members)):]
	names := eachName(disksInService(status), lastingName)
	if slices.ContainsFunc(status.Members, isOut) {
		names = a.WithAdded(firstSlot, names).Added.Disks
	}
	a.Added = nil
	return a.WithAdded(firstSlot, slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, isListed := nameAmong(n.listedMembers, name)
		return isListed
	}))
}

// withAdded gives a start the added members that its list lacks. They never get it refused where the list alone would not be.
func withAdded(config raid.Config, added []string, arrayUUID string) []string {
	listed := config.Disks
	config.Disks, config.OnNotes = slices.Clone(listed), nil
	for _, name := range added {
		// A name that has passed to another disk is left out. One that leads nowhere may yet appear.
		if _, isListed := nameAmong(listed, name); !isListed {
			if found, err := raid.Examine(name); found.ArrayUUID == arrayUUID || errors.Is(err, member.ErrAbsent) {
				config.Disks = append(config.Disks, name)
			}
		}
	}
	starts := func(disks []string) bool {
		trial := config
		trial.Disks = disks
		_, err := previewMembers(trial)
		return err == nil
	}
	// With --degraded, the operator means to do without some.
	if (config.Degraded || !starts(config.Disks)) && starts(listed) {
		return listed
	}
	return config.Disks
}
