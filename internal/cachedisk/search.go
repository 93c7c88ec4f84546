package cachedisk

import (
	"slices"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/probe"
	"ssrd/raid"
)

// search looks for the current disks that the list lacks, among the recorded ones, or else the disks in
// which a UUID finds the members. It returns the names to use, and the disks that it has no place for.
//
// A disk that is found takes the place of a name that leads to nothing of use. It lengthens the list
// only for the sake of the log, since the operator may have left it out on purpose.
func (a *admission) search() (names, unused []string) {
	names, wanted := slices.Clone(a.config.Disks), a.mark.Disks
	var vacant []int
	for i, d := range a.disks {
		if d.current {
			wanted &^= 1 << d.found.Index
		} else if d.drive == nil {
			vacant = append(vacant, i)
		}
	}
	needed := a.mark.Log && !a.anyCurrent()
	var found [header.MaxDisks][]string
	if needed {
		found = a.findCurrent(a.config.Recorded, wanted)
	}
	if a.volumeConfig.UUID != "" && wanted != 0 && (len(vacant) > 0 || needed) && len(found[0])+len(found[1]) == 0 {
		_, candidates, _ := raid.ScanWithCacheDisks(a.volumeConfig.Disks) // what cannot be read is not found
		found = a.findCurrent(candidates, wanted)
	}
	for _, copies := range found {
		switch {
		case len(copies) != 1: // nothing tells a disk from a copy of it
			unused = append(unused, copies...)
		case len(vacant) > 0:
			names[vacant[0]], vacant = copies[0], vacant[1:]
		case needed && len(names) < header.MaxDisks:
			names = append(names, copies[0])
		default:
			unused = append(unused, copies[0])
		}
	}
	return names, unused
}

// findCurrent returns, for each index, the disks that have it.
func (a *admission) findCurrent(candidates []string, wanted uint8) (found [header.MaxDisks][]string) {
	for _, name := range candidates {
		d := a.opener.peek(name)
		if h := d.found; d.content.Kind == probe.CacheDisk && d.headerErr == nil && h.Array == a.array && counts(a.mark, h) && wanted&(1<<h.Index) != 0 {
			found[h.Index] = append(found[h.Index], name)
		}
	}
	return found
}
