package cachedisk

import (
	"errors"
	"fmt"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
	"ssrd/raid"
)

func isUnset(mark raid.CacheMark) bool { return mark == raid.CacheMark{} }

// sameEpoch reports whether a header is of the mark's epoch, or was on its way from there
// to the next.
func sameEpoch(mark raid.CacheMark, h header.Header) bool {
	return !isUnset(mark) && h.Set == mark.Set && (h.Epoch == mark.Epoch || h.Previous == mark.Epoch)
}

func counts(mark raid.CacheMark, h header.Header) bool {
	return sameEpoch(mark, h) && mark.Disks&(1<<h.Index) != 0 && (h.LogBytes > 0 || !mark.Log)
}

// checkMembersKeptUp finds members that are an old copy or a clone of those that a log belongs to.
func (a *admission) checkMembersKeptUp(d *disk) error {
	const conclusion = "than these members know of, so they are an old copy or a clone"
	h, confirmed := d.found, d.found.Epoch
	if h.Previous != 0 {
		confirmed = h.Previous
	}
	switch hasLog := h.Logging || d.current && a.mark.Log; {
	case !a.owns(d) || h.Set != a.mark.Set || !hasLog:
	case sameEpoch(a.mark, h) && h.MarkedTail > a.mark.LogTail:
		return fmt.Errorf("the log on %s has been drained further %s", d.name, conclusion)
	case !sameEpoch(a.mark, h) && header.Age(confirmed) >= header.Age(a.mark.Epoch):
		return fmt.Errorf("the log on %s is from a later run %s", d.name, conclusion)
	}
	return nil
}

// holding says what is on a disk that the array is to use.
func (a *admission) holding(d *disk) (overwrite.Content, error) {
	h := d.found
	switch content, reason := d.holding(); {
	case d.content.Kind != probe.CacheDisk || d.headerErr != nil:
		return content, reason
	case h.Array != a.array:
		return overwrite.OtherArray, fmt.Errorf("%s is a cache disk of the ssrd array %s", d.name, uuidText(h.Array))
	case a.checkMembersKeptUp(d) != nil:
		return overwrite.Needed, fmt.Errorf("%s is newer than the members", d.name)
	case d.current:
		return overwrite.Behind, nil
	case !h.Logging:
		return content, reason
	case h.Set != a.mark.Set:
		return overwrite.Needed, fmt.Errorf("%s holds a write log that these members do not know: its loss was accepted, the disk failed and "+
			"the array has since run without cache disks, or it belongs to a clone of the array", d.name)
	case sameEpoch(a.mark, h) || a.anyCurrent():
		return overwrite.Stale, nil
	}
	// With no current disk, the members may be a clone that has run since, and this the original's log.
	return overwrite.Needed, fmt.Errorf("%s is out of date, or belongs to a clone of the array, and its write log is left alone", d.name)
}

// holding goes by the disk alone.
func (d *disk) holding() (overwrite.Content, error) {
	switch kind := d.content.Kind; {
	case kind == probe.Foreign:
		return overwrite.Foreign, fmt.Errorf("%s holds %s", d.name, d.content.Description)
	case kind == probe.Member:
		return overwrite.OtherArray, fmt.Errorf("%s is %s", d.name, d.content.Description)
	case errors.Is(d.headerErr, header.ErrNone):
		return overwrite.Blank, nil
	case errors.Is(d.headerErr, header.ErrNewer):
		return overwrite.Needed, advice.Refuse(fmt.Errorf("%s is %w", d.name, d.headerErr), advice.Step{Purpose: "Upgrade ssrd"})
	case d.headerErr != nil:
		return overwrite.Needed, fmt.Errorf("%s holds %w, and perhaps a write log", d.name, d.headerErr)
	case d.found.Logging:
		return overwrite.Needed, fmt.Errorf("%s holds the write log of the array %s", d.name, uuidText(d.found.Array))
	}
	return overwrite.Expendable, nil
}

func (d *disk) decide(r overwrite.Request) (verdict overwrite.Verdict, givesUp string) {
	decision := overwrite.Decide(r)
	if decision.Destroys != "" {
		givesUp = decision.Destroys + " on " + d.name
	}
	return decision.Verdict, givesUp
}

// permit asks whether the array may write to a disk, and returns what that would give up.
func (a *admission) permit(d *disk) (givesUp string, err error) {
	content, reason := a.holding(d)
	// The start that attaches a disk names it. Later ones only repeat settings, and so may their force.
	// Force is given for a new array too, so it never counts against what is ssrd's.
	r := overwrite.Request{Content: content, Origin: d.origin, Forced: a.volumeConfig.Force && content == overwrite.Foreign}
	if isUnset(a.mark) {
		r.Origin = overwrite.Named
	}
	verdict, givesUp := d.decide(r)
	switch {
	case verdict == overwrite.Allowed:
		return givesUp, nil
	case content != overwrite.Foreign:
		return "", advice.Refuse(reason, d.wipeStep())
	case r.Origin == overwrite.Named && a.aim <= whileServing:
		return "", advice.Refuse(reason, advice.Step{Purpose: "If the name is right, and it is to be overwritten", Command: a.forcingCommand(), GivesUp: givesUp})
	}
	return "", advice.Refuse(reason, advice.Step{Purpose: "Check the name. To use it, zero its first and last MiB", GivesUp: givesUp})
}

func (a *admission) forcingCommand() advice.Command {
	if a.aim == Serve {
		return a.command("serve", a.config.Disks, "--force")
	}
	if a.replaced != "" { // the other command would force the disk that stays too
		return advice.Ssrd("replace", "--force", advice.Operand(member.NameInAdvice(a.replaced)), advice.Operand(a.named[0]))
	}
	command := advice.Ssrd("cache", "--force", "--cache-mode", string(a.config.Mode))
	if a.config.Unmirrored {
		command = append(command, "--cache-unmirrored")
	}
	for _, name := range a.config.Disks {
		command = append(command, advice.Operand(member.NameInAdvice(name)))
	}
	return command
}

func (d *disk) wipeRequest(force bool) overwrite.Request {
	content, _ := d.holding()
	return overwrite.Request{Content: content, Origin: overwrite.Named, Forced: force, Wipe: true}
}

func (d *disk) wipeStep() advice.Step {
	verdict, givesUp := d.decide(d.wipeRequest(false))
	step := advice.Step{Purpose: "If that is no longer wanted", Command: advice.Ssrd("wipe", advice.Operand(d.name)), GivesUp: givesUp}
	if verdict == overwrite.NeedsForce {
		step.Command = advice.Ssrd("wipe", "--force", advice.Operand(d.name))
	}
	return step
}

// mayBlank is for a disk in service, once the members have let go of it.
func (d *disk) mayBlank(drained bool) bool {
	r := overwrite.Request{Content: overwrite.Needed, Origin: overwrite.Named, Wipe: true}
	if drained {
		r.Content = overwrite.Expendable
	}
	return overwrite.Decide(r).Allowed()
}
