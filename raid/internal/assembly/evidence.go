package assembly

import (
	"slices"

	"ssrd/raid/internal/superblock"
)

// Overtook reports whether a witness, as of its generation, records that the volume
// changed without a member after that member last joined.
func Overtook(witness *superblock.Superblock, slot int, member superblock.UUID, joined uint64) bool {
	record := witness.RecordOf(slot, member)
	replaced := record.Member != member && record.State == superblock.Active
	return witness.Generation >= joined && (record.Behind || replaced)
}

// outdated reports whether d cannot be believed unless it is picked.
func (a *assembler) outdated(d *Disk) bool { return d.Reused != "" || a.behind(d) || a.rolledBack(d) }

// behind reports whether d may lack acknowledged writes.
func (a *assembler) behind(d *Disk) bool {
	return d.Own().State != superblock.Active || a.accuser(d) != nil
}

func (a *assembler) accuser(d *Disk) *Disk {
	return a.find(func(witness *Disk) bool {
		return witness != d && Overtook(witness.Superblock, d.Slot, d.Member, d.Own().Joined)
	})
}

// rolledBack reports whether d is an old copy: it once stored a later generation.
func (a *assembler) rolledBack(d *Disk) bool {
	return nil != a.find(func(witness *Disk) bool {
		record := witness.RecordOf(d.Slot, d.Member)
		return record.Member == d.Member && record.Seen > d.Generation || isCopy(d.Superblock, witness.Superblock)
	})
}

// doubted reports whether d was being taken out when the array last stopped. No
// write was acknowledged without it, so it will do if the operator agrees.
func (a *assembler) doubted(d *Disk) bool {
	return nil != a.find(func(witness *Disk) bool {
		record := witness.RecordOf(d.Slot, d.Member)
		return d.Slot < witness.Members && witness.Generation >= d.Generation && (record.Member != d.Member || record.State != superblock.Active)
	})
}

// unconfirmed reports whether d's rebuild ended without reaching both superblocks of
// its source. Were d trusted now, the source could drop out still believing itself
// the only good copy, and later start alone.
func (a *assembler) unconfirmed(d *Disk) bool {
	joined := d.Own().Joined
	return slices.ContainsFunc(a.current(d.Slot/a.Mirrors), func(source *Disk) bool {
		return source != d && source.Own().Joined < joined && source.Generation <= joined && !a.doubted(source)
	})
}
