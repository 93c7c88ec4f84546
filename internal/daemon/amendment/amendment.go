// Package amendment keeps what an operator has changed in a running array, so that the next start finds it although
// the settings do not have it. An amendment lasts until the settings are edited in that respect. It does no I/O.
package amendment

import (
	"slices"

	"ssrd/internal/cachedisk"
)

// CacheSetup is what the three settings about cache disks say.
type CacheSetup struct {
	Disks      []string       `json:"disks,omitempty"`
	Mode       cachedisk.Mode `json:"mode"`
	Unmirrored bool           `json:"unmirrored,omitempty"`
}

// Equal takes the disks in any order.
func (c CacheSetup) Equal(other CacheSetup) bool {
	return slices.Equal(slices.Sorted(slices.Values(c.Disks)), slices.Sorted(slices.Values(other.Disks))) && c.Mode == other.Mode && c.Unmirrored == other.Unmirrored
}

// Listed is what the settings say. All names in this package hold in any folder.
type Listed struct {
	Cache  CacheSetup
	Spares []string
}

// Added are the members that the settings lack, in the slots that have been added since they listed the others.
type Added struct {
	FirstSlot int      `json:"first_slot"`
	Disks     []string `json:"disks"`
}

// Cache is a setup that takes the place of a listed one.
type Cache struct {
	Listed CacheSetup `json:"listed"`
	Chosen CacheSetup `json:"chosen"`
}

// Set is stored as JSON, so its keys must stay. Its methods leave the slices that it has as they are.
type Set struct {
	// Members tell the array from a copy of it, which has the same notes and must not take the original's disks.
	Members       []string `json:"members,omitempty"`
	Cache         *Cache   `json:"cache,omitempty"`
	AddedSpares   []string `json:"added_spares,omitempty"`
	RemovedSpares []string `json:"removed_spares,omitempty"`
	Added         *Added   `json:"added_members,omitempty"`
}

// Empty reports whether nothing is amended.
func (s Set) Empty() bool {
	return s.Cache == nil && s.Added == nil && len(s.AddedSpares) == 0 && len(s.RemovedSpares) == 0
}

// Surviving leaves out what the settings have overtaken. It also leaves out cache disks if the members know of none,
// since they have then been detached, or were never attached.
func (s Set) Surviving(listed Listed, membersKnowCacheDisks bool) Set {
	if s.Cache != nil && (!membersKnowCacheDisks || !s.Cache.Listed.Equal(listed.Cache)) {
		s.Cache = nil
	}
	s.AddedSpares = without(s.AddedSpares, listed.Spares...)
	s.RemovedSpares = without(s.RemovedSpares, without(s.RemovedSpares, listed.Spares...)...)
	return s
}

// WithCache notes a change of cache disks.
func (s Set) WithCache(listed Listed, chosen CacheSetup) Set {
	if s.Cache = (&Cache{listed.Cache, chosen}); chosen.Equal(listed.Cache) {
		s.Cache = nil
	}
	return s
}

// WithSpare notes that a disk is a spare from now on, or is none.
func (s Set) WithSpare(listed Listed, name string, isSpare bool) Set {
	s.AddedSpares, s.RemovedSpares = without(s.AddedSpares, name), without(s.RemovedSpares, name)
	switch isListed := slices.Contains(listed.Spares, name); {
	case isSpare && !isListed:
		s.AddedSpares = append(s.AddedSpares, name)
	case !isSpare && isListed:
		s.RemovedSpares = append(s.RemovedSpares, name)
	}
	return s
}

// WithAdded notes more disks that have, or are about to get, slots from firstSlot on.
func (s Set) WithAdded(firstSlot int, disks []string) Set {
	const mostNames = 128 // two for each slot that an array can have
	if s.Added != nil {
		firstSlot, disks = s.Added.FirstSlot, append(without(s.Added.Disks, disks...), disks...)
	}
	if s.Added = (&Added{firstSlot, disks[max(0, len(disks)-mostNames):]}); len(disks) == 0 {
		s.Added = nil
	}
	return s
}

func without(names []string, unwanted ...string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(unwanted, name) })
}
