package cachedisk

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
	"ssrd/raid"
)

// progressPeriod is how often a start says how much of the log it has read.
const progressPeriod = 5 * time.Second

// Aim is what the cache disks are opened for.
type Aim uint8

const (
	// Serve is a start.
	Serve Aim = iota
	// whileServing is a Change.
	whileServing
	// Detach is a start that is followed by Cache.Detach.
	Detach
	// AcceptLoss is Salvage. It leaves out what the members may have in a newer version.
	AcceptLoss
	// TrustLog is Salvage of all that can be read.
	TrustLog
)

func (aim Aim) salvages() bool { return aim >= AcceptLoss }

// admission decides, without writing, what becomes of an array's cache disks and its log. A start
// carries that out, and Check describes it.
type admission struct {
	volumeConfig raid.Config
	config       Config
	aim          Aim
	opener       opener
	logger       *slog.Logger
	// named are the disks that a Change gives, and keepsCurrent says that it keeps a current one besides those judged.
	named []string
	// replaced is the Change's Old.
	replaced     string
	keepsCurrent bool

	array [16]byte
	mark  raid.CacheMark
	disks []*disk
	// unused are current disks that a search has found, and that have no place.
	unused []string
	// recovered is the write log, if the mark has one and any of it was found.
	recovered *writelog.Contents
	// shortfall is why the members would lack writes that nothing can list, or nil.
	shortfall error
}

func (a *admission) close() {
	_ = closeAll(a.disks) // nothing was written
	a.disks, a.unused, a.recovered, a.shortfall = nil, nil, nil, nil
}

// admit is called with the members open and locked, so a name that leads to one is refused.
func (a *admission) admit(array [16]byte, mark raid.CacheMark) error {
	a.array, a.mark = array, mark
	if err := a.judgeDisks(a.config.Disks); err != nil {
		return err
	}
	names, unused := a.search()
	if !slices.Equal(names, a.config.Disks) {
		if err := a.judgeDisks(names); err != nil {
			return err
		}
	}
	a.unused = unused
	a.readLog()
	for _, d := range a.disks {
		a.checkSize(d)
	}
	return a.verdict()
}

func (a *admission) verdict() error {
	switch {
	case a.aim.salvages():
		return a.checkAllWasRead()
	case a.gap() != nil:
		return a.refuseLoss()
	case isUnset(a.mark):
		// Later, a name may have come to lead elsewhere, and the array is better off serving.
		var problems []error
		for _, d := range a.disks {
			problems = append(problems, d.trouble())
		}
		return advice.Refuse(errors.Join(problems...))
	}
	return nil
}

// gap is why going on would lose writes, or nil.
func (a *admission) gap() error {
	if a.recovered == nil {
		return a.shortfall
	}
	return cmp.Or(a.shortfall, a.recovered.Gap)
}

func (a *admission) judgeDisks(names []string) (err error) {
	a.close()
	if a.disks, err = a.opener.openAll(names); err != nil {
		return err
	}
	for _, d := range a.disks {
		if d.origin = overwrite.Found; slices.Contains(a.named, d.name) {
			d.origin = overwrite.Named
		} else if slices.Contains(a.config.Disks, d.name) {
			d.origin = overwrite.Listed
		}
		d.current = a.owns(d) && counts(a.mark, d.found) && !d.overwritten() && (a.mark.Log || d.content.Kind == probe.CacheDisk)
	}
	for _, d := range a.disks {
		if d.drive == nil {
			continue
		}
		a.shortfall = cmp.Or(a.shortfall, a.checkMembersKeptUp(d))
		switch d.givesUp, err = a.permit(d); {
		case err == nil && d.protected == nil:
		case a.isSource(d):
			d.drive.Fail(cmp.Or(withoutAdvice(err), d.protected)) // it is only read
		default:
			d.setAside(cmp.Or(err, d.protected))
		}
	}
	return nil
}

func (a *admission) owns(d *disk) bool {
	return d.drive != nil && d.headerErr == nil && d.found.Array == a.array && d.content.Kind != probe.Member
}

func (a *admission) anyCurrent() bool {
	return a.keepsCurrent || slices.ContainsFunc(a.disks, isCurrent)
}

// isSource reports whether a disk may have some of the members' log.
func (a *admission) isSource(d *disk) bool {
	if !a.owns(d) || d.found.Set != a.mark.Set || d.found.LogBytes == 0 {
		return false
	}
	return a.mark.Log && (sameEpoch(a.mark, d.found) || a.anyCurrent()) || a.hasOnlyLaterLog(d)
}

// hasOnlyLaterLog reports whether a disk's log is from a run that the members have missed, as one
// that had failed before its mirror has, and no disk is of their own epoch.
func (a *admission) hasOnlyLaterLog(d *disk) bool {
	return a.checkMembersKeptUp(d) != nil && !slices.ContainsFunc(a.disks, func(other *disk) bool {
		return a.owns(other) && other.found.Set == a.mark.Set && (sameEpoch(a.mark, other.found) || header.Age(other.found.Epoch) > header.Age(d.found.Epoch))
	})
}

func (a *admission) readLog() {
	var sources []writelog.Source
	markedTail := a.mark.LogTail
	for _, d := range a.disks {
		if d.source = a.isSource(d); !d.source {
			continue
		}
		d.drive.source.Store(true)
		source := writelog.Source{Disk: d.drive, Header: d.found}
		if d.current {
			source.Standing = writelog.Whole
		} else if sameEpoch(a.mark, d.found) {
			source.Standing = writelog.Partial
		} else if a.hasOnlyLaterLog(d) {
			source.Standing, markedTail = writelog.Partial, 0 // the mark's may be of another ring
		}
		sources = append(sources, source)
	}
	if len(sources) > 0 {
		defer a.showProgress()()
		slices.SortStableFunc(sources, func(x, y writelog.Source) int { return cmp.Compare(y.Standing, x.Standing) })
		a.recovered = writelog.Recover(sources, markedTail)
		if a.aim == AcceptLoss {
			a.recovered.Omit(a.recovered.Doubtful)
		}
	} else if a.mark.Log {
		a.shortfall = cmp.Or(a.shortfall, errors.New("no disk in --cache-disks has the write log of its last run with --cache-mode writeback"))
	}
}

// showProgress warns of a disk with errors, since each may take long.
func (a *admission) showProgress() (end func()) {
	ending, ended := make(chan struct{}), make(chan struct{})
	report := func(d *disk, message string, fine bool) {
		status := d.status()
		fields := []any{"disk", d.name, "read", bytesize.Format(status.ReadBytes), "log_size", bytesize.Format(d.found.LogBytes)}
		if failed := d.drive.drive.Counters().Errors; failed > 0 {
			a.logger.Warn(message, append(fields, "failed_reads", failed)...)
		} else if fine {
			a.logger.Info(message, fields...)
		}
	}
	sources := slices.DeleteFunc(slices.Clone(a.disks), func(d *disk) bool { return !d.source })
	go func() {
		defer close(ended)
		for ticks := time.Tick(progressPeriod); ; {
			select {
			case <-ticks:
				for _, d := range sources {
					report(d, "reading the write log", true)
				}
			case <-ending:
				for _, d := range sources {
					report(d, "a cache disk could not read all of the write log", false)
				}
				return
			}
		}
	}()
	return func() {
		close(ending)
		<-ended
	}
}

func (a *admission) checkSize(d *disk) {
	if !d.writable() {
		return
	}
	neededBytes := max(header.MinDiskBytes, a.config.LogBytes+2*header.EdgeBytes)
	if a.recovered != nil {
		neededBytes = max(header.MinDiskBytes, a.recovered.Ring().Bytes()+2*header.EdgeBytes)
	}
	if d.sizeBytes() >= neededBytes {
		return
	}
	err := fmt.Errorf("%s is too small: it has %d bytes, and needs %s", d.name, d.sizeBytes(), bytesize.Format(neededBytes))
	if d.source {
		d.drive.Fail(err)
	} else {
		d.setAside(err)
	}
}

func withoutAdvice(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(advice.Explain(err).Problem)
}
