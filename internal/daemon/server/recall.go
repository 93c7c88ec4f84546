package server

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"ssrd/internal/daemon/amendment"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// errAmended ends an opening before it has written, so that it can be repeated with the disks that the members name.
var errAmended = errors.New("the settings were amended")

// lastingName leads to the same disk from any folder, and if possible also after a reboot.
func lastingName(name string) string { return cmp.Or(member.Identify(name).ByID, absoluteName(name)) }

func absoluteName(name string) string {
	located, _ := member.Absolute(name) // a name that is no good is refused elsewhere
	return cmp.Or(located, name)
}

func eachName(names []string, convert func(string) string) (converted []string) {
	for _, name := range names {
		converted = append(converted, convert(name))
	}
	return converted
}

// noteListed must come before the settings are amended.
func (s *server) noteListed() {
	c := s.cacheConfig
	s.listed = amendment.Listed{
		Cache:  amendment.CacheSetup{Disks: eachName(c.Disks, absoluteName), Mode: c.Mode, Unmirrored: c.Unmirrored},
		Spares: eachName(s.settings.Spares, absoluteName),
	}
}

// recall changes the settings by the amendments in the members' notes, once. It returns errAmended if there were any.
func (s *server) recall(found raid.FoundNotes) error {
	var stored storedNotes
	if s.recalled || json.Unmarshal(found.Text, &stored) != nil || stored.Amendments.Empty() {
		return nil //nolint:nilerr // openNotes reports it
	}
	s.recalled = true
	if !stored.Amendments.IsOf(eachName(found.Disks, lastingName)) {
		s.logger.Warn("the members have moved or are a copy, so the cache disks and spares that were changed while serving are as in the settings")
		return nil
	}
	a := stored.Amendments.Surviving(s.listed, found.CacheMark != raid.CacheMark{})
	if s.amendments = a; a.Empty() {
		return nil
	}
	if a.Cache != nil {
		chosen := a.Cache.Chosen
		s.settings.CacheDisks, s.cacheConfig.Disks, s.cacheConfig.Mode, s.cacheConfig.Unmirrored = chosen.Disks, chosen.Disks, chosen.Mode, chosen.Unmirrored
	}
	spares := slices.DeleteFunc(slices.Clone(s.volumeConfig.Spares), func(name string) bool { return slices.Contains(a.RemovedSpares, absoluteName(name)) })
	for _, added := range a.AddedSpares {
		if !slices.ContainsFunc(slices.Concat(spares, s.volumeConfig.Disks, s.cacheConfig.Disks), func(name string) bool { return isSameDisk(name, added) }) {
			spares = append(spares, added)
		}
	}
	s.volumeConfig.Spares = spares
	s.logger.Info("going by changes that were made while serving, which the settings lack",
		"cache_disks", strings.Join(s.cacheConfig.Disks, ","), "cache_mode", string(s.cacheConfig.Mode), "spares", strings.Join(spares, ","))
	return errAmended
}

// recallAhead is for those who need the amendments before a start. That start reports what goes wrong here.
func (s *server) recallAhead() {
	config := s.volumeConfig
	config.OnNotes = s.recall
	_, _ = previewMembers(config)
}
