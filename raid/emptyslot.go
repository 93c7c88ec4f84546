package raid

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"ssrd/internal/disk/member"
	"ssrd/raid/internal/inspect"
)

// EmptySlot, in Config.Disks, creates a RAID 10 with no disk in that slot. Replace gives it one. For an array that
// exists it means nothing. If there is a disk of this name, it is that disk.
const EmptySlot = "missing"

func (c Config) withoutEmptySlots() Config {
	if !slices.Contains(c.Disks, EmptySlot) {
		return c
	}
	path, err := member.Resolve(EmptySlot)
	if _, statErr := os.Lstat(path); err != nil || !errors.Is(statErr, fs.ErrNotExist) {
		return c
	}
	listed := c.Disks
	c.Disks = nil
	for slot, name := range listed {
		if name == EmptySlot {
			c.emptySlots = append(c.emptySlots, slot)
		} else {
			c.Disks = append(c.Disks, name)
		}
	}
	return c
}

func (c Config) checkEmptySlots() error {
	for _, slot := range c.emptySlots {
		if c.Level == Level0 {
			return fmt.Errorf("RAID 0 has no mirrors, so no slot can be %s; name a disk for slot %d, or write ./%[1]s for a file", EmptySlot, slot)
		} else if slices.Contains(c.emptySlots, slot^1) {
			return fmt.Errorf("slots %d and %d mirror each other, so only one can be %s; list a disk for each pair", slot, slot^1, EmptySlot)
		}
	}
	return nil
}

func (c Config) emptySlotEffects() (effects []Effect) {
	for _, slot := range c.emptySlots {
		effects = append(effects, Effect{Disk: EmptySlot, Action: fmt.Sprintf("leaves slot %d empty, so its pair has no redundancy", slot)})
	}
	return effects
}

// bySlot puts what stands for an empty slot back among the members of a new array.
func bySlot[T string | *inspect.Disk](c Config, members []T, empty T) []T {
	members = slices.Clone(members)
	for _, slot := range c.emptySlots {
		members = slices.Insert(members, slot, empty)
	}
	return members
}
