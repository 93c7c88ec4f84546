package raid

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"ssrd/internal/base/commalist"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// advise adds the ways out to a refusal of decide. It offers only commands that decide accepts,
// and takes what each gives up from that decision. unlisted are disks that a search has found.
func (c Config) advise(refusal error, disks, unlisted []*inspect.Disk) error {
	if errors.Is(refusal, assembly.ErrUncovered) || errors.Is(refusal, assembly.ErrInDoubt) {
		refusal = errors.Join(refusal, describeUnused(disks))
	}
	var steps []advice.Step
	if len(unlisted) > 0 {
		if step, ok := c.serveStep(slices.Concat(disks, unlisted), false); ok {
			names := strings.Join(namesOf(unlisted), ", ")
			step.Purpose = "If the members that are connected but not listed (" + names + ") belong with these"
			step.GivesUp = advice.JoinLosses(step.GivesUp, "the data on "+names+" if that is another copy of the array")
			steps = append(steps, step)
		}
	}
	fit := withoutUnfit(disks, "")
	if slices.ContainsFunc(fit, (*inspect.Disk).HoldsArray) {
		witnesses := c.witnesses(fit)
		for _, side := range assembly.Sides(witnesses) {
			listed := slices.DeleteFunc(slices.Clone(fit), func(d *inspect.Disk) bool {
				isNamed := func(witness *assembly.Disk) bool { return witness.Name == d.Name }
				return slices.ContainsFunc(witnesses, isNamed) && !slices.ContainsFunc(side, isNamed)
			})
			if step, ok := c.serveStep(listed, errors.Is(refusal, assembly.ErrSplitBrain)); ok {
				steps = append(steps, step)
			}
		}
	}
	return advice.Refuse(refusal, append(steps, pickSteps(disks)...)...)
}

// listing is the configuration that a command with these disks would have.
func listing(disks []*inspect.Disk) Config {
	listed := Config{}
	for _, d := range disks {
		if d.Spare {
			listed.Spares = append(listed.Spares, d.Name)
		} else {
			listed.Disks = append(listed.Disks, d.Name)
		}
	}
	return listed
}

// try is decide for a command that lists these disks.
func try(disks []*inspect.Disk, degraded bool, pick string) (*decision, error) {
	if !slices.ContainsFunc(disks, (*inspect.Disk).HoldsArray) {
		return nil, errNoMember
	}
	c := listing(disks)
	c.Degraded = degraded
	return c.decide(disks, pick)
}

func withoutUnfit(disks []*inspect.Disk, pick string) []*inspect.Disk {
	for {
		_, err := try(disks, true, pick)
		unfit, ok := errors.AsType[unfitError](err)
		if !ok {
			return disks
		}
		disks = slices.DeleteFunc(slices.Clone(disks), func(d *inspect.Disk) bool { return d == unfit.disk })
	}
}

func (c Config) serveStep(disks []*inspect.Disk, split bool) (step advice.Step, ok bool) {
	made, err := try(disks, false, "")
	degraded := errors.Is(err, assembly.ErrInDoubt)
	if degraded {
		made, err = try(disks, true, "")
	}
	listed := listing(disks)
	if err != nil || len(listed.Disks) == 0 {
		return step, false
	}
	step = advice.Step{Purpose: "To serve from " + activeNames(made), Command: advice.Ssrd("serve", "--disks", commalist.Join(listed.Disks)), GivesUp: lossesOf(made.effects())}
	if len(c.Spares) > 0 {
		step.Command = append(step.Command, "--spares", commalist.Join(listed.Spares))
	}
	if degraded {
		step.Command, step.GivesUp = append(step.Command, "--degraded"), advice.JoinLosses(step.GivesUp, "any newer writes on the members that are left out")
	}
	lacksMirror := slices.ContainsFunc(made.Seats[:made.Members], func(seat assembly.Seat) bool { return !seat.Serves() })
	if split && lacksMirror { // writing to one half would only widen the split
		step.Purpose, step.Command, step.GivesUp = "To look at the data of "+activeNames(made), append(step.Command, "--read-only"), ""
	}
	return step, true
}

// pickSteps has one step for each set of winners.
func pickSteps(disks []*inspect.Disk) (steps []advice.Step) {
	// The command has no --spares.
	disks = slices.DeleteFunc(slices.Clone(disks), func(d *inspect.Disk) bool { return d.Spare && !d.HoldsArray() })
	for _, d := range disks {
		if !d.HoldsArray() && d.Remains == nil {
			continue
		}
		listed := withoutUnfit(disks, d.Name)
		made, err := try(listed, false, d.Name)
		if err != nil {
			continue
		}
		step := advice.Step{
			Purpose: "To go on with the data of " + activeNames(made), GivesUp: lossesOf(made.effects()),
			Command: pickCommand(d.Name, namesOf(listed)),
		}
		if dropped := slices.DeleteFunc(slices.Clone(disks), func(d *inspect.Disk) bool { return slices.Contains(listed, d) }); len(dropped) > 0 {
			step.Purpose += ", and from then on without " + strings.Join(namesOf(dropped), ", ") + " in --disks"
		}
		if !slices.ContainsFunc(steps, func(earlier advice.Step) bool { return earlier.Purpose == step.Purpose }) {
			steps = append(steps, step)
		}
	}
	return steps
}

// pickCommand spells the winner in the list as it must be spelt alone, since it is found by its name.
func pickCommand(winner string, names []string) advice.Command {
	if i := slices.Index(names, winner); i >= 0 {
		names[i] = advice.Operand(winner)
	}
	return advice.Ssrd("pick", advice.Operand(winner), "--disks", commalist.Join(names))
}

func activeNames(made *decision) string {
	var names []string
	for _, seat := range made.Seats {
		if seat.State == superblock.Active {
			names = append(names, seat.Disk.Name)
		}
	}
	return strings.Join(names, ", ")
}

func namesOf(disks []*inspect.Disk) (names []string) {
	for _, d := range disks {
		names = append(names, d.Name)
	}
	return names
}

func lossesOf(effects []Effect) (losses string) {
	for _, effect := range effects {
		losses = advice.JoinLosses(losses, effect.GivesUp)
	}
	return losses
}

func replaceCommand(slot int, name string) advice.Command {
	return advice.Ssrd("replace", strconv.Itoa(slot), advice.Operand(member.NameInAdvice(name)))
}
