package restripe

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/mirror"
)

var errDisturbed = errors.New("a member was away during the last batch")

// members are the disks as a batch found them. Data is moved only from a whole pair to a whole pair.
type members struct {
	mirrors []*mirror.Mirror
	links   []linkState
}

type linkState struct {
	link     *membership.Link
	absences uint64
}

// inspectMembers says why no data may be moved now.
func inspectMembers(mirrors []*mirror.Mirror) (members, error) {
	found := members{mirrors: mirrors}
	for _, m := range mirrors {
		s := m.Snapshot()
		for _, c := range s.Copies {
			switch {
			case c == s.Extra && !c.State.Online():
			case c == s.Extra:
				return found, fmt.Errorf("it waits for the swap in slot %d", c.Slot)
			case c.State.Online() && c.State != membership.Active:
				return found, fmt.Errorf("it waits for the rebuild of slot %d", c.Slot)
			case c.State != membership.Active:
				return found, fmt.Errorf("it waits until slot %d is back or replaced", c.Slot)
			case c.Link.Lost() != nil:
				return found, fmt.Errorf("slot %d may have lost writes, so it waits for a restart", c.Slot)
			// A late write to a place that has been reused would damage other data than its own.
			case c.Link.HadStrayWrites(m.HangTimeout):
				return found, fmt.Errorf("it waits %v for writes that an earlier connection to slot %d may have left", m.HangTimeout, c.Slot)
			default:
				found.links = append(found.links, linkState{c.Link, c.Link.Absences()})
			}
		}
		if s.UnsyncedBytes() > 0 {
			return found, fmt.Errorf("it waits for the resync of slot %d", s.Slots[0].Slot)
		}
	}
	return found, nil
}

// check fails unless the members have been as they were all the time.
func (before members) check() error {
	now, err := inspectMembers(before.mirrors)
	if err == nil && !slices.Equal(now.links, before.links) {
		return errDisturbed
	}
	return err
}
