package cachedisk

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/commalist"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// rangesInErrors is the most of each kind that an error lists.
const rangesInErrors = 8

// Span is a range of the volume, in bytes.
type Span = writelog.Span

// Loss is what the members lack, or may lack, once a write log is given up.
type Loss struct {
	// Unlisted is set if writes may be lost of which nothing tells where they were.
	Unlisted bool
	// Lost are writes that cannot be read from the log, or that the members cannot take.
	Lost []Span
	// Doubtful are writes that can be read. A record that is missing may have said that the members
	// have newer data there. They are written only if Trusted is set.
	Doubtful []Span
	Trusted  bool
}

// None reports whether nothing is lost.
func (l Loss) None() bool { return !l.Unlisted && len(l.Lost)+len(l.Doubtful) == 0 }

// Exceeds reports whether a loss has anything that an earlier one did not.
func (l Loss) Exceeds(earlier Loss) bool {
	listed := writelog.Merge(slices.Concat(earlier.Lost, earlier.Doubtful))
	return l.Unlisted && !earlier.Unlisted || !slices.Equal(listed, writelog.Merge(slices.Concat(listed, l.Lost, l.Doubtful)))
}

// Describe lists up to so many ranges of each kind. Offsets are exact, since they are for looking up files.
func (l Loss) Describe(mostRanges int) string {
	var parts []string
	if len(l.Lost) > 0 {
		parts = append(parts, fmt.Sprintf("Writes to these %s cannot be saved:%s", sizeOf(l.Lost), ListSpans(l.Lost, mostRanges)))
	}
	if len(l.Doubtful) > 0 {
		outcome := "The members keep theirs, which may also be older"
		if l.Trusted {
			outcome = "The log's is written over it"
		}
		parts = append(parts, fmt.Sprintf("The log has data for these %s, and the members may have newer. %s:%s", sizeOf(l.Doubtful), outcome, ListSpans(l.Doubtful, mostRanges)))
	}
	if l.Unlisted {
		parts = append(parts, "Writes whose records are gone are lost, flushed ones too. Nothing can tell how many there were, or where.")
	}
	return strings.Join(parts, "\n")
}

// ListSpans gives a line for each of the first spans. Each starts with a line break.
func ListSpans(spans []Span, most int) string {
	var text strings.Builder
	for _, s := range spans[:min(len(spans), most)] {
		fmt.Fprintf(&text, "\n  %d bytes at volume offset %d", s.End-s.Offset, s.Offset)
	}
	if len(spans) > most {
		fmt.Fprintf(&text, "\n  and %s more", sizeOf(spans[most:]))
	}
	return text.String()
}

func sizeOf(spans []Span) string { return bytesize.Format(bytesIn(spans)) }

func bytesIn(spans []Span) (total int64) {
	for _, s := range spans {
		total += s.End - s.Offset
	}
	return total
}

// summary is a phrase for advice.
func (l Loss) summary() string {
	var parts []string
	if len(l.Lost) > 0 {
		parts = append(parts, sizeOf(l.Lost)+" of writes that cannot be saved")
	}
	if len(l.Doubtful) > 0 && l.Trusted {
		parts = append(parts, "any newer data that the members have in "+sizeOf(l.Doubtful))
	} else if len(l.Doubtful) > 0 {
		parts = append(parts, sizeOf(l.Doubtful)+" of writes that may be older than the members")
	}
	if l.Unlisted {
		parts = append(parts, "the writes whose records are gone")
	}
	return strings.Join(parts, ", and ")
}

// loss is what can be told without draining the log, given the blocks that cannot be drained.
func (a *admission) loss(bad []Span) Loss {
	l := Loss{Unlisted: a.shortfall != nil, Lost: bad, Trusted: a.aim == TrustLog}
	if c := a.recovered; c != nil {
		l.Unlisted, l.Lost, l.Doubtful = l.Unlisted || c.Unlisted, writelog.Merge(slices.Concat(bad, c.Missing)), c.Doubtful
	}
	return l
}

func (a *admission) expectedLoss() Loss {
	if a.recovered == nil {
		return a.loss(nil)
	}
	return a.loss(a.recovered.Unreadable)
}

// refuseLoss leaves out the advice to wipe any disk. That is for when the log is safe.
func (a *admission) refuseLoss() error {
	problems := []error{fmt.Errorf("%w, and %w", raid.ErrWriteLog, a.gap())}
	for _, d := range a.disks {
		problems = append(problems, a.troubleWith(d))
	}
	loss := a.expectedLoss()
	if listed := (Loss{Lost: loss.Lost, Doubtful: loss.Doubtful}); !listed.None() {
		problems = append(problems, errors.New(listed.Describe(rangesInErrors)))
	}
	steps := []advice.Step{{Purpose: "Start with the members and cache disks that last ran together. One current cache disk is enough, and ssrd scan finds it"}}
	_, reaching := a.outOfReach()
	steps = append(steps, reaching...)
	return advice.Refuse(errors.Join(problems...), append(steps, a.lossSteps(loss, "To save what is left")...)...)
}

// checkAllWasRead keeps a loss from being accepted while a disk that is there may have what is missing.
func (a *admission) checkAllWasRead() error {
	problems, steps := a.outOfReach()
	if len(problems) == 0 || a.expectedLoss().None() {
		return nil
	}
	return advice.Refuse(errors.Join(errors.New("nothing was given up, since the write log may still be readable"), errors.Join(problems...)),
		append(steps, advice.Step{Purpose: "To go on without such a disk, disconnect it, or leave it out of --cache-disks and use no --uuid", GivesUp: "what only that disk has"})...)
}

// outOfReach lists the disks that are there and have not been read, for no fault of their sectors.
func (a *admission) outOfReach() (problems []error, steps []advice.Step) {
	for _, d := range a.disks {
		switch {
		case errors.Is(d.problem, member.ErrBusy), errors.Is(d.problem, os.ErrPermission):
			problems = append(problems, d.problem)
		case d.source && d.drive.cutOff.Load():
			problems = append(problems, fmt.Errorf("%s stopped answering while its log was read", d.name))
			steps = append(steps, advice.Step{Purpose: "Try " + d.name + " again with a longer --member-timeout, or copy it with ddrescue"})
		}
	}
	for _, name := range a.unused {
		problems = append(problems, fmt.Errorf("%s is a current cache disk, and is not listed", name))
		steps = append(steps, advice.Step{Purpose: "To go on with the log that " + name + " has", Command: a.command("serve", a.namesWith(name))})
	}
	return problems, steps
}

// namesWith gives a disk a place in the list, which it takes from one that is not current.
func (a *admission) namesWith(name string) []string {
	names := []string{name}
	for _, d := range a.disks {
		if d.current {
			return append(names, d.name)
		}
	}
	return append(names, a.config.Disks[min(1, len(a.config.Disks)):]...)
}

func (a *admission) troubleWith(d *disk) error {
	switch {
	case d.current || !d.writable():
		return withoutAdvice(d.trouble())
	case d.headerErr != nil:
		return fmt.Errorf("%s is blank", d.name)
	case d.source && sameEpoch(a.mark, d.found):
		return fmt.Errorf("%s failed, and the log went on without it", d.name)
	}
	return fmt.Errorf("%s is out of date", d.name)
}

func (a *admission) lossSteps(loss Loss, purpose string) []advice.Step {
	var names []string
	for _, d := range a.disks {
		names = append(names, d.name)
	}
	steps := []advice.Step{{Purpose: purpose, Command: a.command("uncache", names, "--accept-loss"), GivesUp: loss.summary()}}
	if loss.Trusted = true; len(loss.Doubtful) > 0 {
		steps = append(steps, advice.Step{
			Purpose: "To write all that can be read of the log", Command: a.command("uncache", names, "--accept-loss", "--trust-log"), GivesUp: loss.summary(),
		})
	}
	return steps
}

// refuseBadBlocks is for a log that is drained but for these.
func (a *admission) refuseBadBlocks(cause error, bad []Span) error {
	loss := Loss{Lost: bad}
	problem, steps := fmt.Errorf("%w, and its write log has %w", raid.ErrWriteLog, cause), a.lossSteps(loss, "To go on without them, with the server stopped")
	if len(bad) == 0 { // there are too many to list
		steps[0].GivesUp = "the writes to those blocks"
	} else {
		problem = errors.Join(problem, errors.New(loss.Describe(rangesInErrors)))
	}
	return advice.Refuse(problem, append(steps, advice.Step{Purpose: "Overwrite those blocks, or swap a member that cannot write them, and try again"})...)
}

// command names the array as this start did.
func (a *admission) command(verb string, cacheDisks []string, flags ...string) advice.Command {
	command, c := advice.Ssrd(append([]string{verb}, flags...)...), a.volumeConfig
	for _, flag := range [][2]string{
		{"--uuid", c.UUID}, {"--disks", commalist.Join(c.Disks)}, {"--spares", commalist.Join(c.Spares)}, {"--cache-disks", commalist.Join(cacheDisks)},
	} {
		if flag[1] != "" {
			command = append(command, flag[:]...)
		}
	}
	if c.Degraded {
		command = append(command, "--degraded")
	}
	return command
}
