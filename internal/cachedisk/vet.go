package cachedisk

import (
	"errors"
	"slices"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// changePlan is what vet has found.
type changePlan struct {
	// vetted are the named disks that were looked at. Force counts for no others.
	vetted  []string
	leaving []*disk
	others  []raid.Effect
}

// effects are as things stand, so afterwards they tell of a disk that could not be erased.
func (p changePlan) effects() (effects []raid.Effect) {
	for _, d := range p.leaving {
		effects = append(effects, d.effectOfLeaving())
	}
	return append(effects, p.others...)
}

func (d *disk) effectOfLeaving() raid.Effect {
	if d.writable() {
		return raid.Effect{Disk: d.name, Action: leftBlank}
	}
	return raid.Effect{Disk: d.name, Action: "is left as it is: " + d.status().Problem}
}

// vet looks at the named disks that are not in service, and refuses if one cannot be used. It writes nothing.
func (s *Switch) vet(next Config, change Change) (plan changePlan, err error) {
	unopened, held := slices.Clone(change.Disks), []string(nil)
	var keepsCurrent bool
	if c := s.cache.Load(); c != nil && !c.closed.Load() {
		if err := c.checkDrainable(); err != nil {
			return plan, err
		}
		attached := !c.detached.Load()
		for _, d := range c.disks {
			named := slices.Contains(change.Disks, d.name)
			if d.drive != nil {
				unopened = slices.DeleteFunc(unopened, func(name string) bool { return name == d.name })
			}
			switch {
			case !slices.Contains(next.Disks, d.name):
				if attached {
					plan.leaving = append(plan.leaving, d)
				}
			case named && d.drive != nil && !d.writable() && !member.IsURI(d.name): // a remote one may allow only the connection that it has
				held = append(held, d.name)
			case d.writable() || named && d.drive != nil:
				keepsCurrent = keepsCurrent || attached && d.writable()
				plan.others = append(plan.others, raid.Effect{Disk: d.name, Action: "goes on as a cache disk, and starts empty"})
			}
		}
		if log := c.Status().Log; log.CapacityBytes > 0 {
			plan.others = append(plan.others, drainEffect(log.DirtyBytes))
		}
	}
	var problems []error
	for _, group := range []struct {
		names   []string
		options member.Options
	}{{unopened, member.Options{}}, {held, member.Options{Shared: true, Rehearsal: true}}} {
		a := s.newStart(next, change, change.Disks).admission
		a.keepsCurrent, a.opener.options = keepsCurrent, group.options
		problems = append(problems, a.admitWhileServing(group.names))
		for _, d := range a.disks {
			plan.vetted, plan.others, problems = append(plan.vetted, d.name), append(plan.others, a.effectOn(d)), append(problems, d.trouble())
		}
		a.close()
	}
	return plan, advice.Refuse(errors.Join(problems...))
}
