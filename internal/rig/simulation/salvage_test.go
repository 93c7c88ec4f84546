package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var (
	acceptedLosses = situation("losses of a log accepted as advised")
	partialLosses  = situation("accepted losses of a log that could be read in part")
	advisedWipes   = situation("cache disks wiped as advised")
	carriedBlocks  = situation("lives in which the log had bad blocks")

	excuseReportedLoss = excuse("older bytes where accepting a loss has reported one")
	excuseBadBlocks    = excuse("a detaching refused for the bad blocks that it lists")
	excuseJammed       = excuse("a failed change while the log has bad blocks and no cache disk takes writes")
)

// logCommand is a step of advice, read as ssrd would read it.
type logCommand struct {
	verb                        string
	arguments                   []string
	disks, spares, cacheDisks   []string
	acceptLoss, trustLog, force bool
	degraded                    bool
	// finished is set once it has reported its whole loss, and readSome if it has found any of the log.
	finished, readSome bool
}

func parseLogCommand(command advice.Command) (c logCommand, err error) {
	flags := pflag.NewFlagSet("ssrd", pflag.ContinueOnError)
	for name, list := range map[string]*[]string{"disks": &c.disks, "spares": &c.spares, "cache-disks": &c.cacheDisks} {
		flags.StringSliceVar(list, name, nil, "")
	}
	for name, on := range map[string]*bool{"accept-loss": &c.acceptLoss, "trust-log": &c.trustLog, "force": &c.force, "degraded": &c.degraded} {
		flags.BoolVar(on, name, false, "")
	}
	err = flags.Parse(command[2:])
	c.verb, c.arguments = command[1], flags.Args()
	return c, err
}

// followCacheAdvice runs one of a refusal's commands for cache disks, if it has any, and ends with a cut.
func (w *world) followCacheAdvice(refusal error, interrupted bool, faultOdds int) (followed bool) {
	steps := slices.DeleteFunc(advice.Explain(refusal).Advice, func(step advice.Step) bool {
		return len(step.Command) == 0 || step.Command[1] != "uncache" && (step.Command[1] != "wipe" || w.cacheDiskNamed(step.Command[len(step.Command)-1]) == nil)
	})
	if errors.Is(refusal, raid.ErrWriteLog) && len(steps) == 0 {
		w.fail(fmt.Errorf("there is no way out of the refusal: %w", refusal))
	}
	if len(steps) == 0 || w.failure != nil {
		return false
	}
	step := steps[w.random.IntN(len(steps))]
	c, err := parseLogCommand(step.Command)
	w.fail(err)
	w.cut()
	if w.logf("as advised: %v", step.Command); c.verb == "wipe" {
		w.wipeAsAdvised(w.cacheDiskNamed(c.arguments[0]), c.force)
		return true
	}
	if !c.acceptLoss || step.GivesUp == "" {
		w.fail(fmt.Errorf("%v does not say what it gives up", step))
	}
	for _, d := range w.copies.disks {
		w.setAway(d, d.cache.away || !slices.Contains(c.cacheDisks, d.name))
	}
	w.start(launch{mode: cachedisk.WriteThrough, salvage: &c}, interrupted, faultOdds)
	w.cut()
	for _, d := range w.copies.listed {
		w.setAway(d, d.cache.away && slices.Contains(c.cacheDisks, d.name))
	}
	return true
}

func (w *world) cacheDiskNamed(name string) *disk {
	if i := slices.IndexFunc(w.copies.disks, func(d *disk) bool { return d.name == name }); i >= 0 {
		return w.copies.disks[i]
	}
	return nil
}

// wipeAsAdvised requires a start to need no disk that its refusal has offered to wipe.
func (w *world) wipeAsAdvised(d *disk, force bool) {
	if w.copies.attached && w.copies.mayExist && d.cache.current {
		w.fail(fmt.Errorf("the advice is to wipe %s, which has the log", d.name))
	}
	sound := !d.cache.lies && !d.cache.writeProtected
	w.call(func() error { return cachedisk.Wipe(d.name, force) }, func(err error) {
		if w.logf("wiped: %v", err); err != nil && sound {
			w.fail(fmt.Errorf("the advice has not worked: %w", err))
		}
	})
	w.finish()
	w.cut()
	w.tally[advisedWipes]++
	w.wipeCacheDisk(d) // which also forgets its flaws
}

// salvageLog is called in place of a start, outside the world's goroutine.
func (w *world) salvageLog(config raid.Config, cacheConfig cachedisk.Config) error {
	c := w.salvage
	config.Disks, config.Spares, config.Degraded, cacheConfig.Disks = c.disks, c.spares, c.degraded, c.cacheDisks
	return cachedisk.Salvage(context.Background(), config, cacheConfig, cachedisk.Salvager{
		TrustLog: c.trustLog,
		Begin: func(plan cachedisk.Plan) error {
			w.report(func() { w.beginSalvage(plan.Loss) })
			return nil
		},
		Follow: func(drain func() error, _ func() *cachedisk.Status) error {
			w.report(func() { c.readSome = true })
			return drain()
		},
		Finish: func(loss cachedisk.Loss) error {
			w.report(func() { w.finishSalvage(loss) })
			return nil
		},
	})
}

// beginSalvage lets nothing be lost yet, but for what the operator has agreed to overwrite.
func (w *world) beginSalvage(loss cachedisk.Loss) {
	if w.killed {
		return
	}
	w.hadLog = true
	if w.noteSilentLoss(); loss.Trusted {
		w.giveUpSpans(loss.Doubtful, func(int, version) bool { return false })
	}
}

// finishSalvage lets go of what was reported, except for what the members have flushed.
func (w *world) finishSalvage(loss cachedisk.Loss) {
	if w.killed {
		return
	}
	l := &w.copies
	w.logf("the loss is %+v", loss)
	if (loss.Unlisted || len(loss.Doubtful) > 0) && !l.mayBeGone(w.startedAt) {
		w.fail(fmt.Errorf("the log is whole, yet the loss is %+v", loss))
	}
	w.requireReasonFor(loss.Lost)
	wentPastLog := func(_ int, v version) bool { return v.wentPastLog() }
	w.giveUpSpans(slices.Concat(loss.Lost, loss.Doubtful), func(cell int, v version) bool {
		return wentPastLog(cell, v) || v.value != zeros && w.stored.candidates(cell, floor{sent: w.stored.now, flushedOnly: true})[0].value == v.value
	})
	if loss.Unlisted {
		w.giveUpSpans([]cachedisk.Span{{End: w.sizeBytes}}, wentPastLog)
	}
	w.tally[acceptedLosses]++
	w.tally.count(partialLosses, w.salvage.readSome)
	w.tally.count(excuseReportedLoss, !loss.None())
	// From here on the members may have dropped their mark, and then no longer know the log.
	l.attached, w.salvage.finished = false, true
	for _, d := range l.disks {
		d.cache.abandoned = d.cache.abandoned || d.cache.current
		d.cache.leftBehind = d.cache.leftBehind || d.cache.current && d.absent
	}
}

// wentPastLog reports whether a client's change is durable on the members themselves.
func (c *change) wentPastLog() bool {
	return c.durable != notYet && c.direct != nil && c.direct.durable != notYet
}

// noteSalvaged follows the end of the command.
func (w *world) noteSalvaged(err error) {
	if err != nil || w.killed {
		return
	}
	if !w.salvage.finished {
		w.fail(errors.New("a loss was accepted and not reported"))
	}
	for _, d := range w.copies.disks {
		d.cache.suspect = true
	}
	w.copies.dropped(w.now)
}

// giveUpSpans withdraws the promises that may have rested on the log, within the spans.
func (w *world) giveUpSpans(spans []cachedisk.Span, kept func(cell int, v version) bool) {
	for _, s := range spans {
		for cell := cellAt(s.Offset); cell < min(cellAt(s.End), len(w.promised.cells)); cell++ {
			for i, v := range w.promised.cells[cell] {
				if v.durableAt >= w.copies.emptyAt && (v.durable == notYet || !kept(cell, v)) {
					w.promised.cells[cell][i].change = &change{sentAt: v.sentAt, answered: notYet, durable: notYet, durableAt: never}
				}
			}
		}
	}
}

func blocksIn(spans []cachedisk.Span) (blocks []int) {
	for _, s := range spans {
		for offset := s.Offset; offset < s.End; offset += blockBytes {
			blocks = append(blocks, int(offset/blockBytes))
		}
	}
	return blocks
}

func (w *world) noteRefusedBlocks(r *request) {
	if w.refusedBlocks == nil {
		w.refusedBlocks = map[int]bool{}
	}
	for b, end := r.blocks(); b < end; b++ {
		w.refusedBlocks[b] = true
	}
}

// requireReasonFor fails the seed if ssrd calls a block bad that the log has and the members would take.
func (w *world) requireReasonFor(bad []cachedisk.Span) {
	for _, b := range blocksIn(bad) {
		if !w.refusedBlocks[b] && !w.copies.carried[b] && !w.copies.mayBeGone(w.startedAt) {
			w.fail(fmt.Errorf("block %d is called bad for no reason", b))
		}
	}
}

func (w *world) observeBadBlocks(status cachedisk.Status) {
	l, bad := &w.copies, blocksIn(status.Log.BadBlocks)
	w.requireReasonFor(status.Log.BadBlocks)
	for _, b := range bad {
		if l.carried == nil {
			l.carried = map[int]bool{}
		}
		l.carried[b] = l.carried[b] || status.Log.LostBytes > 0 && l.mayBeGone(w.startedAt)
	}
	if len(bad) > 0 && !slices.ContainsFunc(status.Disks, func(d cachedisk.DiskStatus) bool {
		return d.State == cachedisk.DiskActive || d.State == cachedisk.DiskWorn
	}) {
		w.jammedAt = w.now
	} else if strings.Contains(status.Problem, "cannot get past") && !w.drainRefused {
		w.fail(fmt.Errorf("the log could carry its bad blocks, yet it is stuck: %s", status.Problem))
	}
}

func (w *world) wasJammed(since moment) bool {
	if w.cache != nil {
		w.observeBadBlocks(w.cache.Status())
	}
	return w.jammedAt >= since
}

func (w *world) hasOnlyBadBlocks() bool {
	return w.cacheStatus.Log.BadBytes > 0 && w.cacheStatus.Log.BadBytes == w.cacheStatus.Log.DirtyBytes
}

func (w *world) noteBadBlocksRefusal(err error) {
	if w.refusal = err; len(w.refusedBlocks)+len(w.copies.carried) == 0 && !w.copies.mayBeGone(w.startedAt) {
		w.fail(fmt.Errorf("no block is bad, yet: %w", err))
	}
	w.tally[excuseBadBlocks]++
}

// drainFully requires that the log goes out of service. Its bad blocks are overwritten, or given up
// as ssrd advises. It may end with another start.
func (w *world) drainFully() {
	ended := func() bool { return !w.copies.mayExist }
	w.finish()
	if w.runUntil(func() bool { return ended() || w.hasOnlyBadBlocks() }); !ended() && w.jammedAt == 0 && w.oneIn(2) {
		for _, b := range blocksIn(w.cacheStatus.Log.BadBlocks) {
			w.submitChangeWith(blockdev.OpWrite, cellsOf(b), true, nil)
			w.finish()
		}
	} else if !ended() {
		w.detach()
		if w.finish(); w.followCacheAdvice(w.refusal, false, noFaults) {
			w.startToRecover()
		}
	}
	if w.failure == nil && !w.runUntil(ended) {
		w.fail(fmt.Errorf("the log was never drained: %+v", w.cacheStatus))
	}
}
