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
	if len(c.listed.Members) > 0 { // otherwise a start searches the host
		defer c.notes.expectMembers()()
		err := c.notes.amend(func(a amendment.Set) amendment.Set {
			return a.WithAdded(c.listed, len(status.Members), eachName(disks, lastingName))
		})
		if err != nil {
			return raid.Addition{}, fmt.Errorf("cannot note the new disks on the members, so nothing was added: %w", err)
		}
	}
	return volume.Add(disks, options)
}

// addedInService names the disks in the slots from the first on. It reports whether each has one.
func addedInService(status raid.Status, firstSlot int) (names []string, complete bool) {
	if firstSlot < 0 || firstSlot >= len(status.Members) {
		return nil, false
	}
	status.Members = status.Members[firstSlot:]
	return eachName(disksInService(status), lastingName), !slices.ContainsFunc(status.Members, isOut)
}

// withAdded is the list of members and the added disks that it lacks. A name that has passed to another
// disk would get the start refused, and is left out. One that leads nowhere may yet appear.
func withAdded(listed, added []string, arrayUUID string) []string {
	listed = slices.Clone(listed)
	for _, name := range added {
		if _, isListed := nameAmong(listed, name); isListed {
			continue
		}
		if found, err := raid.Examine(name); found.ArrayUUID == arrayUUID || errors.Is(err, member.ErrAbsent) {
			listed = append(listed, name)
		}
	}
	return listed
}
