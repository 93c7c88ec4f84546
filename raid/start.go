package raid

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/base/memory"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/seam"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// start brings a plan into service. seated has an entry for each of its seats.
func start(config Config, plan *assembly.Plan, seated, others []*inspect.Disk) (*Volume, error) {
	for i, d := range seated {
		if d != nil && !config.ReadOnly && fileMissedUpgrade(d, plan.Seats[i], plan) {
			if err := makeRoom(d, plan.Geometry); err != nil {
				return nil, err
			}
		}
	}
	account := superblock.Superblock{
		Identity: plan.Identity, Geometry: plan.Geometry, Generation: plan.Generation, Lineage: plan.NextLineage.Within(config.limits.LineageRuns),
		Scrub: plan.Scrub, FirstVolumeBytes: plan.FirstVolumeBytes, FormerArray: plan.FormerArray, Cache: plan.Cache,
	}
	if config.ReadOnly {
		account.Lineage = plan.Lineage
	}
	v := newVolume(config, metadata.Config{Start: account, Persistent: !config.ReadOnly})
	v.shared.DataOffset, v.shared.Closed = superblock.DataOffset, v.closed
	v.shared.DonorOpener, v.shared.Paddings = config.donorOpener(), make(chan []byte, cmp.Or(config.limits.PaddedReads, mirror.MaxPaddedReads))
	v.shared.Limits, v.shared.Checksums = config.limits, checksumLimits(plan.Geometry, config.limits)
	members := make([]membership.Member, len(plan.Seats))
	for i, seat := range plan.Seats {
		members[i] = config.memberOf(plan, seat, seated[i])
	}
	v.shared.Absent = slices.Clone(config.absent)
	for _, d := range others {
		if d.Unusable != nil {
			v.shared.Absent = append(v.shared.Absent, d.Name)
		}
	}
	v.roster.keepSpares(others)
	config.nameEmptySlots(members[:plan.Members], others)
	v.columns.Store(new(v.newMirrors(members)))
	for _, d := range others {
		if d.HoldsArray() && d.Identity == plan.Identity && d.Slot < plan.Members {
			v.mirrors()[d.Slot/plan.Mirrors].Members.NameDonor(d.Name, false)
		}
	}
	err := mirror.Each(v.mirrors(), (*mirror.Mirror).Start)
	if err == nil {
		err = v.metadata.Commit()
	}
	if err != nil {
		v.background.Stop()
		return nil, errors.Join(err, v.release())
	}
	return v, nil
}

// newMirrors makes one for each column that the members have, which are in the order of their slots but for the extras.
func (v *Volume) newMirrors(members []membership.Member) (mirrors []*mirror.Mirror) {
	for column := members[0].Slot / v.shared.Width; ; column++ {
		own := slices.DeleteFunc(slices.Clone(members), func(m membership.Member) bool { return m.Slot/v.shared.Width != column })
		if len(own) == 0 {
			return mirrors
		}
		mirrors = append(mirrors, mirror.New(v.shared, column, own))
	}
}

// checksumLimits shares out the memory that the columns' tables may take. Sums that wait get more on
// larger disks, where a lap of the table takes longer.
func checksumLimits(g superblock.Geometry, lower seam.Limits) checksum.Limits {
	const cachePages, waitingBytes, columnBytesPerWaitingByte, leastWaitingBytes = 4096, 32 << 20, 32 << 10, 256 << 10
	columns := int64(g.Layout().Columns)
	share := memory.LimitBytes() / 16 / columns
	limits := checksum.Limits{
		CachePages:   int(max(min(cachePages/columns, share/superblock.TablePageBytes), checksum.LeastCachePages)),
		WaitingBytes: cmp.Or(lower.WaitingBytes, max(min(max(waitingBytes/columns, g.ColumnBytes()/columnBytesPerWaitingByte), share), leastWaitingBytes)),
		SummaryBytes: share, AlwaysSummarise: lower.Summaries, RingBlocks: lower.RingBlocks,
	}
	if lower.NoTableCache {
		limits.CachePages = 0
	}
	return limits
}

// memberOf takes the disk's device, if the member is to be online.
func (c Config) memberOf(plan *assembly.Plan, seat assembly.Seat, d *inspect.Disk) membership.Member {
	m := membership.Member{Slot: seat.Index, Record: seat.Slot, FullSync: seat.FullSync}
	switch {
	case seat.Successor:
		m.Role = metadata.Successor
	case seat.Donor:
		m.Role = metadata.Donor
	case seat.Extra:
		m.Role = metadata.Former
	}
	if d == nil {
		if m.Problem = "not found"; seat.Successor {
			c.Logger.Warn("the disk that was replacing a member was not found; list it in --disks to go on", "slot", seat.Index)
		} else if seat.Joined == 0 && seat.Seen == 0 {
			m.Problem = "it has no disk yet, so its pair has no redundancy"
		}
		return m
	}
	m.Record.Unlisted = seat.Unlisted && c.originOf(d.Name) == overwrite.Found
	switch m.Disk.Disk = *d; {
	case m.Role >= metadata.Former:
		m.Disk.Device = nil
		c.Logger.Warn("not using a listed disk", "disk", d.Name, "reason", fmt.Sprintf("it was replaced in slot %d", seat.Index))
	case !seat.Serves():
		m.Disk.Device, m.Problem = nil, whyOut(plan, seat)
	case seat.State != superblock.Active && c.ReadOnly:
		m.Disk.Device, m.Problem = nil, "out of date, and cannot catch up while read-only"
	default:
		d.Device = nil
	}
	if d.HeadLost && m.Disk.Device != nil {
		c.Logger.Warn("the start of a member was overwritten; restoring its metadata from the backup", "slot", seat.Index, "disk", d.Name, "remedy", "ssrd scrub")
	}
	return m
}

// nameEmptySlots guesses that the listed disks left over belong in the slots left empty.
func (c Config) nameEmptySlots(members []membership.Member, others []*inspect.Disk) {
	unnamed := func(m membership.Member) bool { return m.Disk.Device == nil && m.Disk.Name == "" }
	for _, d := range others {
		reason := whyUnused(d, len(members))
		if reason == "" {
			continue
		}
		c.Logger.Warn("not using a listed disk", "disk", d.Name, "reason", reason)
		slot := slices.Index(c.Disks, d.Name)
		if slot < 0 || slot >= len(members) || !unnamed(members[slot]) {
			slot = slices.IndexFunc(members, unnamed)
		}
		if slot >= 0 && !d.Spare {
			members[slot].Disk.Name, members[slot].Problem = d.Name, reason
		}
	}
	for _, m := range members {
		if m.Disk.Device == nil {
			c.Logger.Warn("serving degraded: a pair has no redundancy", "slot", m.Slot, "disk", m.Disk.Name,
				"reason", m.Problem, "remedy", fmt.Sprintf("ssrd replace %d DISK", m.Slot))
		}
	}
}
