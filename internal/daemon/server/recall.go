package server

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"strings"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/amendment"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// maxRecalls bounds how often the notes of one disk lead to another disk with newer ones.
const maxRecalls = 8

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

// diskSettings say which disks to open: as listed, until the members' notes amend that.
type diskSettings struct {
	volumeConfig raid.Config
	cacheConfig  cachedisk.Config
	listed       amendment.Listed
	recalled     recalled
	recallLogger *slog.Logger
}

// recalled is what a start has taken from the members' notes.
type recalled struct {
	text  []byte
	times int
	// amendments are foreign if they were made on other disks, of which these may be a copy.
	amendments amendment.Set
	foreign    bool
	// members, spares and cache are the settings' own.
	members, spares []string
	cache           cachedisk.Config
}

// noteListed must come before the settings are amended.
func (d *diskSettings) noteListed(logger *slog.Logger) {
	d.recallLogger = logger
	c := d.cacheConfig
	d.recalled.members, d.recalled.spares, d.recalled.cache = d.volumeConfig.Disks, d.volumeConfig.Spares, c
	d.listed = amendment.Listed{
		Cache:  amendment.CacheSetup{Disks: eachName(c.Disks, absoluteName), Mode: c.Mode, Unmirrored: c.Unmirrored},
		Spares: eachName(d.volumeConfig.Spares, absoluteName),
	}
}

// recall changes the settings by the amendments in the members' notes. It returns errAmended if it may have.
func (d *diskSettings) recall(found raid.FoundNotes) error {
	r := &d.recalled
	var stored storedNotes
	if r.times == maxRecalls || bytes.Equal(found.Text, r.text) || json.Unmarshal(found.Text, &stored) != nil || stored.Amendments.Empty() && r.text == nil {
		return nil //nolint:nilerr // openNotes reports it
	}
	r.text, r.times, r.amendments = found.Text, r.times+1, stored.Amendments
	d.volumeConfig.Disks, d.volumeConfig.Spares, d.cacheConfig = r.members, r.spares, r.cache
	r.foreign = !r.amendments.Empty() && !slices.ContainsFunc(r.amendments.Members, func(name string) bool {
		_, isHere := nameAmong(found.Disks, name)
		return isHere
	})
	var cacheDisks []string
	if r.amendments.Cache != nil {
		cacheDisks = r.amendments.Cache.Chosen.Disks
	}
	if r.foreign {
		d.recallLogger.Warn("the members have moved or are a copy, so the disks that were added while serving are left alone unless the settings list them",
			"cache_disks", strings.Join(cacheDisks, ","), "spares", strings.Join(r.amendments.AddedSpares, ","))
		return errAmended
	}
	// Whatever the settings say now, these may have the log.
	d.cacheConfig.Recorded = cacheDisks
	if r.amendments = r.amendments.Surviving(d.listed, found.CacheMark != raid.CacheMark{}); !r.amendments.Empty() {
		d.applyAmendments(r.amendments, found.UUID)
	}
	if found.CacheMark.Log { // so they stay on record until a start finds it drained
		r.amendments.Cache = stored.Amendments.Cache
	}
	return errAmended
}

func (d *diskSettings) applyAmendments(a amendment.Set, arrayUUID string) {
	if a.Cache != nil {
		chosen := a.Cache.Chosen
		d.cacheConfig.Disks, d.cacheConfig.Mode, d.cacheConfig.Unmirrored = chosen.Disks, chosen.Mode, chosen.Unmirrored
		d.volumeConfig.Force = false // it was not given for these
	}
	spares := slices.DeleteFunc(slices.Clone(d.volumeConfig.Spares), func(name string) bool { return slices.Contains(a.RemovedSpares, absoluteName(name)) })
	for _, added := range a.AddedSpares {
		if _, listed := nameAmong(slices.Concat(spares, d.volumeConfig.Disks), added); !listed {
			spares = append(spares, added)
		}
	}
	if d.volumeConfig.Spares = spares; a.Added != nil && len(d.volumeConfig.Disks) > 0 {
		d.volumeConfig.Disks = withAdded(d.volumeConfig, a.Added.Disks, arrayUUID)
	}
	d.recallLogger.Info("going by changes that were made while serving, which the settings lack", "members", strings.Join(d.volumeConfig.Disks, ","),
		"cache_disks", strings.Join(d.cacheConfig.Disks, ","), "cache_mode", string(d.cacheConfig.Mode), "spares", strings.Join(spares, ","))
}

// preview is previewMembers, with the added members if the listed ones do not start without them.
func (d *diskSettings) preview() (raid.Preview, error) {
	preview, err := previewMembers(d.volumeConfig)
	if err != nil && d.recalled.times == 0 {
		d.recallAhead()
		return previewMembers(d.volumeConfig)
	}
	return preview, err
}

// recallAhead is for those who need the amendments before a start. That start reports what goes wrong here.
func (d *diskSettings) recallAhead() {
	for times := -1; times < d.recalled.times; {
		config := d.volumeConfig
		times, config.OnNotes = d.recalled.times, d.recall
		_, _ = previewMembers(config)
	}
}
