package cachedisk

import (
	"errors"
	"fmt"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
	"ssrd/internal/disk/seam"
	"ssrd/raid"
)

// ErrNotCacheDisk is for a disk that is blank, a member, or someone else's.
var ErrNotCacheDisk = errors.New("not an ssrd cache disk")

// Metadata is a cache disk's account of itself. Only the members know whether it is current.
type Metadata struct {
	Path          string `json:"path"`
	FormatVersion int    `json:"format_version"`
	ArrayUUID     string `json:"array_uuid"`
	SetUUID       string `json:"set_uuid"`
	Index         int    `json:"index"`
	Epoch         uint64 `json:"epoch"`
	// LogBytes is the room kept for a write log, and HoldsLog is set if that may have the
	// only copy of some data.
	LogBytes int64 `json:"log_bytes"`
	HoldsLog bool  `json:"holds_log"`
	// Warm is set if the read cache's index was saved at a clean stop.
	Warm bool `json:"warm"`

	header header.Header
}

// CountedBy reports whether a start on members with this mark would trust the disk.
func (m Metadata) CountedBy(mark raid.CacheMetadata) bool {
	stored := raid.CacheMark{Set: m.header.Set, Epoch: mark.Epoch, Log: mark.Log}
	for _, index := range mark.Disks {
		stored.Disks |= 1 << index
	}
	return m.SetUUID == mark.SetUUID && counts(stored, m.header)
}

// Examine reads a cache disk's header. The disk may be in use.
func Examine(name string) (Metadata, error) {
	d, err := openCacheDisk(name, member.Options{Shared: true})
	if err != nil {
		return Metadata{}, err
	}
	defer d.setAside(nil)
	switch {
	case errors.Is(d.headerErr, header.ErrNone):
		return Metadata{}, fmt.Errorf("%s belongs to no array: ssrd was interrupted while making it a cache disk or wiping it, and takes it for blank", name)
	case d.headerErr != nil:
		return Metadata{}, fmt.Errorf("%s holds %w", name, d.headerErr)
	}
	h := d.found
	return Metadata{
		Path: name, FormatVersion: header.Version, ArrayUUID: uuidText(h.Array), SetUUID: uuidText(h.Set), Index: int(h.Index),
		Epoch: h.Epoch, LogBytes: h.LogBytes, HoldsLog: h.Logging, Warm: h.SavedLines > 0, header: h,
	}, nil
}

// CheckWipe says why Wipe would refuse, or else what it would do. It changes nothing.
func CheckWipe(name string, force bool) (raid.Effect, error) {
	d, err := openToWipe(name, force)
	if err != nil {
		return raid.Effect{}, err
	}
	defer d.setAside(nil)
	effect := raid.Effect{Disk: name, Action: "is wiped: it is a cache disk", GivesUp: d.givesUp}
	if d.headerErr == nil {
		effect.Action += " of the array " + uuidText(d.found.Array)
	}
	return effect, nil
}

// Wipe leaves a cache disk blank. Without force it refuses one that may hold a write log.
func Wipe(name string, force bool) error {
	d, err := openToWipe(name, force)
	if err != nil {
		return err
	}
	if err := errors.Join(erase(d.drive), d.drive.Close()); err != nil {
		return fmt.Errorf("wipe %s: %w", name, err)
	}
	return nil
}

func openToWipe(name string, force bool) (*disk, error) {
	d, err := openCacheDisk(name, member.Options{})
	if err != nil {
		return nil, err
	}
	verdict, givesUp := d.decide(d.wipeRequest(force))
	if d.givesUp = givesUp; verdict == overwrite.Allowed && d.protected == nil {
		return d, nil
	}
	d.setAside(nil)
	if d.protected != nil {
		return nil, d.protected
	}
	_, reason := d.holding()
	return nil, advice.Refuse(reason, advice.Step{Purpose: "Unless the disk is out of date, drain its log first with ssrd uncache"}, d.wipeStep())
}

func openCacheDisk(name string, options member.Options) (*disk, error) {
	disks, err := opener{options, seam.Get().OpenDisk, unattended()}.openAll([]string{name})
	if err != nil {
		return nil, err
	}
	d := disks[0]
	if d.drive != nil && d.content.Kind != probe.CacheDisk {
		d.setAside(fmt.Errorf("%s is %w", name, ErrNotCacheDisk))
	}
	if d.drive == nil {
		return nil, d.problem
	}
	return d, nil
}
