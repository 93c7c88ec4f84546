package raid

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// newcomers are the disks that were named to Add. The caller has the roster's turn.
type newcomers struct {
	*roster
	names  []string
	forced bool
	disks  []*inspect.Disk
}

func (n *newcomers) close() { inspect.CloseAll(n.disks) }

// vet opens the disks, and decides whether they may all be overwritten. It changes nothing.
func (n *newcomers) vet(g superblock.Geometry) (effects []Effect, err error) {
	for _, name := range n.names {
		if err := n.checkFree(name); err != nil {
			return nil, err
		}
	}
	if n.disks, err = n.volume.config.opener().Open(n.names); err != nil {
		return nil, err
	}
	var errs []error
	var losses string
	for i, d := range n.disks {
		effect := Effect{Disk: d.Name, Action: fmt.Sprintf("is created, for slot %d", g.Members+i)}
		if !n.mayCreate(d) {
			holding := n.holding(d)
			effect.Action = fmt.Sprintf("is overwritten in full, for slot %d", g.Members+i)
			if effect.GivesUp, err = holding.Permit(d.Name, overwrite.Request{Origin: overwrite.Named, Forced: n.forced}, n.command()); err == nil {
				err = d.CheckSize(g.MemberBytes())
			}
			ifForced, _ := holding.Permit(d.Name, overwrite.Request{Origin: overwrite.Named, Forced: true}, nil) // a refusal costs nothing
			errs, losses = append(errs, err), advice.JoinLosses(losses, ifForced)
		}
		effects = append(effects, effect)
	}
	if err := errors.Join(errs...); err != nil {
		return nil, advice.Amend(advice.Refuse(err), func(step advice.Step) advice.Step {
			if slices.Contains(step.Command, "--force") { // which covers them all
				step.GivesUp = losses
			}
			return step
		})
	}
	return effects, nil
}

// checkFree says what a disk's lock would otherwise report as "in use".
func (n *newcomers) checkFree(name string) error {
	if n.spare(name) != nil {
		return advice.Refuse(fmt.Errorf("%s is a spare", name),
			advice.Step{Purpose: "To let go of it first", Command: advice.Ssrd("spare", "--remove", advice.Operand(member.NameInAdvice(name)))})
	}
	for _, c := range n.copies() {
		if c.Name == name && c.State.Online() {
			return errInService(name, c.Slot)
		}
	}
	return nil
}

func (n *newcomers) command() advice.Command {
	command := advice.Ssrd("add")
	for _, name := range n.names {
		command = append(command, advice.Operand(member.NameInAdvice(name)))
	}
	return command
}

func (n *newcomers) mayCreate(d *inspect.Disk) bool {
	amongFiles := slices.ContainsFunc(n.members(), func(c *membership.Copy) bool { return isFile(c.Name) })
	return d.Device == nil && amongFiles && n.volume.config.canCreate(d.Name) == nil
}

func (n *newcomers) holding(d *inspect.Disk) inspect.Holding {
	if !d.HoldsArray() || !n.isOurs(d) {
		return d.Holding()
	}
	account := n.volume.metadata.Account()
	switch judged := assembly.Judge(&assembly.Disk{Name: d.Name, Found: d.Found}, account); {
	case account.InSlot(d.Slot).Member == d.Member:
		return inspect.Holding{Content: overwrite.InService, Reason: errInService(d.Name, d.Slot)}
	case judged.Content == overwrite.Diverged:
		return judged
	case d.IsUnusedNewcomer() && d.Slot >= account.Members:
		return inspect.Holding{Content: overwrite.Blank, Reason: fmt.Errorf("%s is left from an earlier ssrd add", d.Name)}
	}
	return inspect.Holding{Content: overwrite.Needed, Reason: fmt.Errorf("%s was in slot %d, and may hold blocks that its column has lost since", d.Name, d.Slot)}
}

// createAbsent returns all the disks, open. If it fails, it has left no file.
func (n *newcomers) createAbsent(g superblock.Geometry) (_ []*inspect.Disk, err error) {
	config := n.volume.config
	var made []string
	for i, d := range n.disks {
		if d.Device == nil && err == nil {
			if err = config.createFile(d.Name, g); err == nil {
				made, n.disks[i] = append(made, d.Name), config.opener().OpenOne(d.Name)
				err = n.disks[i].Unusable
			}
		}
	}
	if err != nil {
		for _, name := range made {
			err = errors.Join(err, os.Remove(name))
		}
	}
	return n.disks, err
}
