package raid

import (
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

const (
	// watchPeriod is how often the members are checked for being gone or slow.
	watchPeriod = 2 * time.Second
	// A member seems slow if its reads take slowFactor times as long as the others', and
	// slowMargin longer. It is called so once slowProbes in a row confirm that, since one stall
	// can spoil a mean. It no longer is below half that factor.
	slowFactor = 4
	slowMargin = 5 * time.Millisecond
	slowProbes = 2
)

// suspicion follows one member that seems slow.
type suspicion struct {
	probe     chan time.Duration // nil unless one is under way
	confirmed int
	// clearedAt is the member's ReadBytes when a probe last cleared it. It is not probed
	// again until it has been read, so an idle disk may sleep.
	clearedAt int64
}

func watchMembers(v *Volume) {
	suspicions := make([]suspicion, v.Geometry().Members)
	for v.background.Sleep(watchPeriod) {
		for _, m := range v.mirrors {
			m.Members.CheckPresence()
		}
		active := slices.DeleteFunc(v.roster.members(), func(c *membership.Copy) bool { return c.State != membership.Active || c.Link.SeekTime() == 0 })
		for _, c := range active {
			own, usual := c.Link.SeekTime(), usualSeekTime(active, c.Slot)
			switch s := &suspicions[c.Slot]; {
			case c.Link.Slow.Load() && own < slowFactor*usual/2:
				c.Link.Slow.Store(false)
			case c.Link.Slow.Load() || usual == 0 || !seemsSlow(own, usual):
				*s = suspicion{clearedAt: s.clearedAt}
			case s.confirm(c, usual, v.metadata.Geometry().ColumnBytes()):
				c.Link.Slow.Store(true)
				detail := fmt.Sprintf("a read takes %v, and %v on the others", own.Round(time.Microsecond), usual.Round(time.Microsecond))
				v.config.Logger.Warn("a member is slow", "slot", c.Slot, "disk", c.Name, "reason", detail)
				v.config.OnEvent(Event{EventMemberSlow, c.Slot, c.Name, detail})
			}
		}
	}
}

func seemsSlow(own, usual time.Duration) bool {
	return own >= slowFactor*usual && own >= usual+slowMargin
}

// confirm times a read of its own at each watch, since clients' reads avoid the member.
func (s *suspicion) confirm(c *membership.Copy, usual time.Duration, columnBytes int64) bool {
	if s.probe != nil {
		select {
		case took := <-s.probe:
			if s.probe = nil; !seemsSlow(took, usual) {
				s.confirmed, s.clearedAt = 0, c.Link.Counters().ReadBytes
				return false
			}
		default:
		}
		if s.confirmed++; s.confirmed >= slowProbes {
			return true
		}
	}
	if s.probe == nil && (s.confirmed > 0 || c.Link.Counters().ReadBytes != s.clearedAt) {
		probe, began := make(chan time.Duration, 1), time.Now()
		offset := superblock.DataOffset + blockdev.RoundDown((c.Link.Counters().ReadBytes+int64(s.confirmed)*(columnBytes/3))%columnBytes)
		c.Link.StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(blockdev.BlockBytes), offset, false,
			blockdev.CompletionFunc(func(error) { probe <- time.Since(began) }))
		s.probe = probe
	}
	return false
}

// usualSeekTime is the median of the other members, or 0 if there are none.
func usualSeekTime(members []*membership.Copy, except int) time.Duration {
	var times []time.Duration
	for _, c := range members {
		if c.Slot != except {
			times = append(times, c.Link.SeekTime())
		}
	}
	if len(times) == 0 {
		return 0
	}
	slices.Sort(times)
	return times[(len(times)-1)/2]
}
