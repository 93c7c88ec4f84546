package simulation

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"ssrd/internal/disk/advice"
	"ssrd/raid"
)

const adviceFollowed event = "workshop: advice followed: "

func init() {
	for _, kind := range []event{"serve", "serve --degraded", "serve --read-only", "pick", "wipe", "replace --force"} {
		situation(adviceFollowed + kind)
	}
}

// command is a step of advice, read as ssrd would read it.
type command struct {
	verb      string
	arguments []string
	start     shopStart
	force     bool
}

// anyAdvice chooses one of a refusal's commands. The operator agrees to lose the disks that it
// says it gives up, and no others.
func (s *workshop) anyAdvice(refusal error) (c command, ok bool) {
	steps := slices.DeleteFunc(advice.Explain(refusal).Advice, func(step advice.Step) bool { return len(step.Command) == 0 })
	if len(steps) == 0 {
		return c, false
	}
	step := steps[s.random.IntN(len(steps))]
	s.logf("as advised: %v", step.Command)
	flags := pflag.NewFlagSet("ssrd", pflag.ContinueOnError)
	disks := flags.StringSlice("disks", nil, "")
	flags.BoolVar(&c.start.degraded, "degraded", false, "")
	flags.BoolVar(&c.start.readOnly, "read-only", false, "")
	flags.BoolVar(&c.force, "force", false, "")
	if err := flags.Parse(step.Command[2:]); err != nil || step.Command[1] == "serve" && c.force {
		s.fail(fmt.Errorf("%v is no advice for an array that exists: %w", step.Command, refusal))
		return c, false
	}
	c.verb, c.arguments = step.Command[1], flags.Args()
	for _, name := range *disks {
		c.start.disks = append(c.start.disks, s.named(name))
	}
	for word := range strings.FieldsSeq(strings.ReplaceAll(step.GivesUp, ",", " ")) {
		// Of a winner, only what it lacks is given up.
		if d := s.named(word); d != nil && !strings.Contains(step.GivesUp, "that "+word+" lacks") {
			d.givenUp = true
		}
	}
	kind := c.verb
	for _, flag := range []string{"--read-only", "--degraded", "--force"} {
		if kind == c.verb && slices.Contains(step.Command, flag) {
			kind += " " + flag
		}
	}
	s.tally[adviceFollowed+event(kind)]++
	return c, true
}

// follow runs a command that the refusal of a start advises, which must work.
func (s *workshop) follow(refusal error) {
	var err error
	switch c, ok := s.anyAdvice(refusal); {
	case !ok:
	case c.verb == "serve":
		err = s.serve(c.start)
	case c.verb == "pick":
		err = s.pick(c.start, s.named(c.arguments[0]))
	case c.verb == "wipe":
		err = s.wipe(s.named(c.arguments[0]))
	default:
		err = fmt.Errorf("no server runs for ssrd %s", c.verb)
	}
	if err != nil {
		s.fail(fmt.Errorf("the advice has not worked: %w", err))
	}
}

// follow runs a command that the refusal of a replacement advises, which must get past that refusal.
func (r *serving) follow(refusal error, slot int, d *shopDisk) {
	var err error
	switch c, ok := r.anyAdvice(refusal); {
	case !ok:
	case c.verb == "wipe":
		r.fail(r.wipe(r.named(c.arguments[0])))
		err = r.replace(slot, d, false)
	case c.verb == "replace":
		slot, _ = strconv.Atoi(c.arguments[0])
		err = r.replace(slot, r.named(c.arguments[1]), c.force)
	default:
		err = refusal
	}
	if err != nil && err.Error() == refusal.Error() {
		r.fail(fmt.Errorf("the advice has not helped: %w", err))
	}
}

func (s *workshop) wipe(d *shopDisk) error {
	err := raid.Wipe([]string{d.name})
	if s.logf("wipe %v: %v", d, err); err != nil {
		s.requireUntouched("a refused wipe")
		return err
	}
	if s.requireUntouched("a wipe", d); !d.givenUp {
		s.fail(fmt.Errorf("the advice to wipe %v has not said that it gives up its data", d))
	}
	d.past, d.set = blankPast, nil
	return nil
}

// pick runs the command, and then the start that it promises.
func (s *workshop) pick(start shopStart, winner *shopDisk) error {
	err := raid.Pick(s.configOf(start), winner.name)
	if s.logf("pick %v: %v", winner, err); err != nil {
		return err
	}
	winners, run := s.written(), runSet(1)<<len(s.runs)
	var known runSet
	for _, d := range start.disks {
		if !d.unplugged {
			known |= d.runs
		}
	}
	// A pick changes only metadata, but whatever was left out of it is then behind.
	var members []memberID
	for _, d := range winners {
		s.judgeWrite(d, past{array: winner.array, runs: d.runs, writes: d.writes}, s.routes(start)(d))
		s.spoilt = s.spoilt || d.foreign
		d.runs, d.writes, d.set, members = known|run, d.writes|run, nil, append(members, d.member)
	}
	for _, d := range s.shelf {
		d.givenUp = d.givenUp || !slices.Contains(winners, d) && known.contains(d.writes) && d.column >= 0 && d.array == winner.array
	}
	s.runs = append(s.runs, shopRun{members: members, knew: known})
	if s.spoilt {
		_, err := raid.Check(s.configOf(start))
		return err
	}
	return s.serve(start)
}
