package raid

import (
	"errors"
	"fmt"
	"time"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// Metadata is one member's account of itself and its array. A member that was out
// of service does not know it; the account with the highest generation usually does.
type Metadata struct {
	Path          string      `json:"path"`
	FormatVersion int         `json:"format_version"`
	ArrayUUID     string      `json:"array_uuid"`
	MemberUUID    string      `json:"member_uuid"`
	Created       time.Time   `json:"created"`
	Level         Level       `json:"level"`
	SizeBytes     int64       `json:"size_bytes"`
	ChunkBytes    int64       `json:"chunk_bytes"`
	DataOffset    int64       `json:"data_offset"`
	Slot          int         `json:"slot"`
	State         MemberState `json:"state"`
	Generation    uint64      `json:"generation"`
	// DirtyBytes is how much of the member its bitmap marks, in regions of RegionBytes.
	DirtyBytes  int64          `json:"dirty_bytes"`
	RegionBytes int64          `json:"region_bytes"`
	Slots       []SlotMetadata `json:"slots"`
	Checksums   bool           `json:"checksums"`
	// Successor is set on a disk that will take its slot once it is complete.
	Successor bool `json:"successor"`
	// LostBytes could not be given to this member when it was rebuilt.
	LostBytes int64        `json:"lost_bytes"`
	LastScrub *ScrubResult `json:"last_scrub,omitempty"`
	// CacheMark is nil unless the members record cache disks.
	CacheMark *CacheMetadata `json:"cache_mark,omitempty"`
	// Restripe is nil unless members are being added.
	Restripe *RestripeStatus `json:"restripe,omitempty"`
}

// SlotMetadata is what a member has recorded about one slot.
type SlotMetadata struct {
	Slot       int         `json:"slot"`
	MemberUUID string      `json:"member_uuid"`
	State      MemberState `json:"state"`
	// Behind is set if the volume may have changed without this slot's member.
	Behind bool `json:"behind"`
}

// Examine reads a disk's metadata. The disk may be in use.
func Examine(diskName string) (Metadata, error) {
	device, err := member.Open(diskName, member.Options{Shared: true})
	if err != nil {
		return Metadata{}, err
	}
	d := &inspect.Disk{Name: diskName, Device: device}
	defer d.Close()
	d.Inspect(defaultHangTimeout)
	if err := errors.Join(d.CheckOurs(), d.Refusal); err != nil {
		return Metadata{}, err
	}
	if d.IsClaim() {
		return Metadata{}, fmt.Errorf("%s holds no array: ssrd was interrupted while preparing or wiping it, and takes it for blank", diskName)
	}
	return metadataOf(d), nil
}

func metadataOf(d *inspect.Disk) Metadata {
	s := d.Superblock
	dirty := bitmap.New(s.ColumnBytes(), s.RegionBytes)
	dirty.Merge(d.Bitmaps[0])
	m := Metadata{
		Path: d.Name, FormatVersion: s.Format, ArrayUUID: s.Array.String(), MemberUUID: s.Member.String(),
		Created: time.Unix(s.CreatedUnix, 0).UTC(), Level: levelOf(s.Geometry), SizeBytes: s.ServedBytes(), ChunkBytes: s.ChunkBytes,
		DataOffset: superblock.DataOffset, Slot: s.Slot, State: MemberState(s.Own().State.String()), Generation: s.Generation,
		DirtyBytes: dirty.Unsynced().Bytes, RegionBytes: s.RegionBytes,
		Checksums: s.Table != superblock.Table{}, Successor: s.IsExtra(), LastScrub: lastScrub(s.Scrub), CacheMark: cacheMetadataOf(s.Cache),
		Restripe: restripeStatusOf(s.Striping(), s.Geometry),
	}
	for _, r := range s.Lost {
		m.LostBytes += r.Length
	}
	for i, slot := range s.Slots {
		m.Slots = append(m.Slots, SlotMetadata{i, slot.Member.String(), MemberState(slot.State.String()), slot.Behind})
	}
	return m
}

// Wipe zeroes the first and last MiB of each disk, which leaves it blank. It passes
// over disks that are blank already. If any is absent, in use, a cache disk, or holds
// something that is not ssrd's, it changes none.
func Wipe(diskNames []string) error { return wipe(Config{}.withDefaults(), diskNames) }

func wipe(config Config, names []string) error {
	disks, err := config.opener().Open(names)
	if err != nil {
		return err
	}
	defer inspect.CloseAll(disks)
	if _, err := decideWipe(disks); err != nil {
		return err
	}
	for _, d := range disks {
		if d.CheckOurs() != nil {
			continue
		}
		if err := superblock.Erase(d.Device); err != nil {
			return fmt.Errorf("wipe %s: %w", d.Name, err)
		}
	}
	return nil
}

// CheckWipe says why Wipe would refuse, or else what it would do. It writes nothing.
func CheckWipe(diskNames []string) ([]Effect, error) {
	disks, err := Config{}.withDefaults().opener().Open(diskNames)
	if err != nil {
		return nil, err
	}
	defer inspect.CloseAll(disks)
	return decideWipe(disks)
}

func decideWipe(disks []*inspect.Disk) (effects []Effect, err error) {
	for _, d := range disks {
		holding, effect := d.Holding(), Effect{Disk: d.Name, Action: "is wiped"}
		switch {
		case errors.Is(d.Refusal, probe.ErrCacheDisk):
			holding = inspect.Holding{Content: overwrite.Needed, Reason: fmt.Errorf("%s is %w, which may hold writes that its array lacks", d.Name, probe.ErrCacheDisk)}
		case d.Foreign != "":
			holding.Reason = d.CheckOurs()
		case d.HoldsArray():
			effect.Action = fmt.Sprintf("is wiped: it is slot %d of the %s %v array %s", d.Slot, bytesize.Format(d.VolumeBytes), levelOf(d.Geometry), d.Array)
		case d.CheckOurs() != nil:
			effect.Action = "is blank already"
		}
		if effect.GivesUp, err = holding.Permit(d.Name, overwrite.Request{Origin: overwrite.Named, Wipe: true}, nil); err != nil {
			return nil, fmt.Errorf("%w; nothing was wiped", err)
		}
		effects = append(effects, effect)
	}
	return effects, nil
}
