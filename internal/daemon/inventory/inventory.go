// Package inventory looks at disks with no server, and tells members from cache disks. It
// is what scan, examine and wipe share.
package inventory

import (
	"errors"
	"fmt"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/probe"
	"ssrd/raid"
)

// Disk is a member or a cache disk. Exactly one of the two pointers is set.
type Disk struct {
	Path string `json:"path"`
	member.Identity
	*raid.Metadata
	CacheDisk *cachedisk.Metadata `json:"cache_disk,omitempty"`
}

// Examine reads a disk's metadata. The disk may be in use.
func Examine(name string) (Disk, error) {
	asMember, err := raid.Examine(name)
	if err == nil {
		return Disk{Path: name, Identity: member.Identify(name), Metadata: &asMember}, nil
	}
	if !errors.Is(err, probe.ErrCacheDisk) {
		return Disk{}, err
	}
	asCache, err := cachedisk.Examine(name)
	return Disk{Path: name, Identity: member.Identify(name), CacheDisk: &asCache}, err
}

// Wipe leaves members and cache disks blank. If it refuses one, it changes none. Only with
// force does it take a cache disk that holds a write log.
func Wipe(names []string, force bool) error {
	if _, err := CheckWipe(names, force); err != nil {
		return err
	}
	members, cacheDisks := sortOut(names)
	if err := raid.Wipe(members); err != nil {
		return err
	}
	for _, name := range cacheDisks {
		if err := cachedisk.Wipe(name, force); err != nil {
			return err
		}
	}
	return nil
}

// CheckWipe says why Wipe would refuse, or else what it would do. It writes nothing.
func CheckWipe(names []string, force bool) ([]raid.Effect, error) {
	members, cacheDisks := sortOut(names)
	effects, err := raid.CheckWipe(members)
	if err != nil {
		return nil, err
	}
	for _, name := range cacheDisks {
		effect, err := cachedisk.CheckWipe(name, force)
		if err != nil {
			return nil, advice.Refuse(fmt.Errorf("%w; nothing was wiped", err))
		}
		effects = append(effects, effect)
	}
	return effects, nil
}

func sortOut(names []string) (members, cacheDisks []string) {
	for _, name := range names {
		if _, err := raid.Examine(name); errors.Is(err, probe.ErrCacheDisk) {
			cacheDisks = append(cacheDisks, name)
		} else {
			members = append(members, name)
		}
	}
	return members, cacheDisks
}
