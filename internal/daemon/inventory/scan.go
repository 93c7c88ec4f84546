package inventory

import (
	"errors"
	"slices"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// Array is an array that Scan came across. If only cache disks were found, it has no members,
// and its level and size are unset.
type Array struct {
	raid.FoundArray
	CacheDisks []CacheDisk `json:"cache_disks,omitempty"`
	// Identities has those of its disks that have one, by path.
	Identities map[string]member.Identity `json:"identities,omitempty"`
}

// CacheDisk is a cache disk that names the array as its own.
type CacheDisk struct {
	cachedisk.Metadata
	State CacheDiskState `json:"state"`
}

// CacheDiskState says whether a start would trust what a cache disk holds.
type CacheDiskState string

// The states of a cache disk. It is Newer when the members are an old copy or a clone, and
// Unknown when they do not assemble.
const (
	Current CacheDiskState = "current"
	Stale   CacheDiskState = "stale"
	Newer   CacheDiskState = "newer"
	Unknown CacheDiskState = "unknown"
)

// Scan is raid.Scan, with each array's cache disks.
func Scan(names []string) ([]Array, error) {
	found, cacheDisks, err := raid.ScanWithCacheDisks(names)
	arrays := []Array{}
	for _, array := range found {
		arrays = append(arrays, Array{FoundArray: array})
	}
	for _, name := range cacheDisks {
		disk, examineErr := cachedisk.Examine(name)
		if examineErr != nil {
			err = errors.Join(err, examineErr)
			continue
		}
		i := slices.IndexFunc(arrays, func(a Array) bool { return a.UUID == disk.ArrayUUID })
		if i < 0 {
			i, arrays = len(arrays), append(arrays, Array{FoundArray: raid.FoundArray{
				UUID: disk.ArrayUUID, State: raid.StateFailed, Problem: "only cache disks of this array were found", Members: []raid.FoundMember{},
			}})
		}
		arrays[i].CacheDisks = append(arrays[i].CacheDisks, CacheDisk{disk, stateOf(disk, arrays[i].FoundArray)})
	}
	for i, a := range arrays {
		arrays[i].Identities = identitiesOf(a)
		if a.CacheMark != nil && a.CacheMark.Log && !slices.ContainsFunc(a.CacheDisks, func(d CacheDisk) bool { return d.State == Current }) {
			arrays[i].State, arrays[i].Problem = raid.StateFailed, "its write log may hold newer data than the members, and no current cache disk was found"
		}
	}
	return arrays, err
}

func identitiesOf(a Array) map[string]member.Identity {
	identities := map[string]member.Identity{}
	add := func(path string) {
		if identity := member.Identify(path); identity != (member.Identity{}) {
			identities[path] = identity
		}
	}
	for _, m := range a.Members {
		add(m.Path)
	}
	for _, d := range a.CacheDisks {
		add(d.Path)
	}
	return identities
}

func stateOf(disk cachedisk.Metadata, array raid.FoundArray) CacheDiskState {
	switch mark := array.CacheMark; {
	case array.State == raid.StateFailed:
		return Unknown
	case mark != nil && disk.CountedBy(*mark):
		return Current
	case mark != nil && disk.SetUUID == mark.SetUUID && disk.Epoch > mark.Epoch:
		return Newer
	}
	return Stale
}
