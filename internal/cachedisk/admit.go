package cachedisk

import (
	"errors"
	"fmt"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/shellquote"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/probe"
	"ssrd/raid"
)

// admission decides, without writing, whether an array may start with its cache disks.
type admission struct {
	config Config
	force  bool
	opener opener

	array [16]byte
	mark  raid.CacheMark
	disks []*disk
	// recovered is the write log, if the mark has one and it was found.
	recovered *writelog.Contents
}

// Admit returns a raid.Config.AdmitCache for raid.Check. It takes no lock, and keeps nothing open.
func Admit(config Config, force bool) func(array [16]byte, mark raid.CacheMark) error {
	return func(array [16]byte, mark raid.CacheMark) error {
		if err := config.Validate(); err != nil {
			return err
		}
		a := &admission{config: config, force: force, opener: opener{member.Options{Shared: true}, config.OpenDisk, unattended()}}
		defer a.close()
		return a.judgeDisks(array, mark)
	}
}

func (a *admission) close() {
	_ = closeAll(a.disks) // nothing was written
	a.disks, a.recovered = nil, nil
}

// admit is called with the members open and locked, so a name that leads to one is refused.
func (a *admission) admit(array [16]byte, mark raid.CacheMark) error {
	if err := a.judgeDisks(array, mark); err != nil {
		return err
	}
	var drives []writelog.Disk
	var headers []header.Header
	for _, d := range a.disks {
		if d.current {
			drives, headers = append(drives, d.drive), append(headers, d.found)
		}
	}
	if !mark.Log || len(drives) == 0 {
		return nil
	}
	var err error
	if a.recovered, err = writelog.Recover(drives, headers, mark.LogTail, a.config.AcceptLoss); err != nil {
		return errors.Join(fmt.Errorf("%w, and %w. If another cache disk has the log, connect it. "+
			"Otherwise save what is left, and give up the rest, with: ssrd uncache --accept-loss", raid.ErrWriteLog, err), a.problems())
	}
	return nil
}

func (a *admission) judgeDisks(array [16]byte, mark raid.CacheMark) (err error) {
	a.close()
	a.array, a.mark = array, mark
	if a.disks, err = a.opener.openAll(a.config.Disks); err != nil {
		return err
	}
	anyCurrent := false
	for _, d := range a.disks {
		if d.drive == nil {
			continue
		}
		if err := a.judge(d); errors.Is(err, raid.ErrWriteLog) && !a.config.AcceptLoss {
			return err
		} else if err != nil {
			d.setAside(err)
		}
		anyCurrent = anyCurrent || d.current
	}
	if !anyCurrent {
		a.spareUnknownLogs()
	}
	switch {
	case a.config.AcceptLoss:
	case a.firstAttachment():
		// Later, a name may have come to lead elsewhere, and the array is better off serving.
		return a.problems()
	case mark.Log && !anyCurrent:
		return errors.Join(fmt.Errorf("%w, since it last ran with --cache-mode writeback, and no disk in --cache-disks has that log. "+
			"Connect and list at least one that has. If they are gone for good, give up those writes with: ssrd uncache --accept-loss",
			raid.ErrWriteLog), a.problems(), a.staleDisks())
	}
	return nil
}

func (a *admission) firstAttachment() bool { return a.mark == raid.CacheMark{} }

func (a *admission) problems() error {
	var problems []error
	for _, d := range a.disks {
		problems = append(problems, d.problem)
	}
	return errors.Join(problems...)
}

func (a *admission) staleDisks() error {
	var notes []error
	for _, d := range a.disks {
		if d.drive != nil && d.headerErr == nil {
			notes = append(notes, fmt.Errorf("%s is out of date", d.name))
		} else if d.drive != nil {
			notes = append(notes, fmt.Errorf("%s is blank", d.name))
		}
	}
	return errors.Join(notes...)
}

// judge says why a disk must be left alone, or else whether it is current.
func (a *admission) judge(d *disk) error {
	wipe := "ssrd wipe " + shellquote.Join(d.name)
	switch kind := d.content.Kind; {
	case kind == probe.Member:
		return fmt.Errorf("%s is %s; if that is no longer wanted, run: %s", d.name, d.content.Description, wipe)
	case kind == probe.Foreign:
		return a.judgeForeign(d)
	case errors.Is(d.headerErr, header.ErrNewer):
		return fmt.Errorf("%s is %w; upgrade ssrd", d.name, d.headerErr)
	case errors.Is(d.headerErr, header.ErrDamaged):
		return fmt.Errorf("%s has %w; to use it again, run: ssrd wipe --force %s", d.name, d.headerErr, shellquote.Join(d.name))
	case d.headerErr != nil:
		return a.checkSize(d)
	case d.found.Array != a.array:
		return fmt.Errorf("%s is a cache disk of the ssrd array %s; if that is no longer wanted, run: %s", d.name, uuidText(d.found.Array), wipe)
	}
	if d.current = a.counts(d.found); d.current {
		return a.checkMembersKeptUp(d)
	}
	if err := a.checkSuperseded(d); err != nil {
		return err
	}
	return a.checkSize(d)
}

func (a *admission) judgeForeign(d *disk) error {
	err := fmt.Errorf("%s holds %s", d.name, d.content.Description)
	switch {
	case a.config.AcceptLoss && a.mark.Log && d.headerErr == nil && d.found.Array == a.array && a.counts(d.found):
		// Some of the log may have survived what was written over it. It is only read.
		d.current = true
		d.drive.Fail(err)
		return nil
	case !a.firstAttachment():
		return fmt.Errorf("%w, and is left alone; check the name, or erase its first and last MiB", err)
	case !a.force:
		return fmt.Errorf("%w; check the name, or pass --force to overwrite it", err)
	}
	d.found = header.Header{}
	return a.checkSize(d)
}

// sameEpoch reports whether a header is of the mark's epoch, or was on its way from there
// to the next.
func (a *admission) sameEpoch(h header.Header) bool {
	return !a.firstAttachment() && h.Set == a.mark.Set && (h.Epoch == a.mark.Epoch || h.Previous == a.mark.Epoch)
}

func (a *admission) counts(h header.Header) bool {
	return a.sameEpoch(h) && a.mark.Disks&(1<<h.Index) != 0 && (h.LogBytes > 0 || !a.mark.Log)
}

// checkMembersKeptUp refuses members that were copied earlier in the log's own epoch. They
// lack what has been drained since. Without locks, a running server would look the same.
func (a *admission) checkMembersKeptUp(d *disk) error {
	if !a.mark.Log || d.found.MarkedTail <= a.mark.LogTail || a.config.AcceptLoss || a.opener.options.Shared {
		return nil
	}
	return fmt.Errorf("%w: the log on %s has been drained further than these members know of, so they are an old copy or a clone. "+
		"Start with the members that it was last used with. If they are gone, give up what they had with: ssrd uncache --accept-loss", raid.ErrWriteLog, d.name)
}

// checkSuperseded refuses to overwrite a log that the members are not known to have left
// behind. They may be a clone, or an old copy, of those that the log belongs to.
func (a *admission) checkSuperseded(d *disk) error {
	h := d.found
	confirmed := h.Epoch
	if h.Previous != 0 {
		confirmed = h.Previous
	}
	switch advice := wipeLogAdvice(d); {
	case !h.Logging || a.sameEpoch(h):
		return nil
	case h.Set != a.mark.Set:
		return fmt.Errorf("%s holds a write log that these members do not know: its loss was accepted, the disk failed and the array has "+
			"since run without cache disks, or it belongs to a clone of the array. %s", d.name, advice)
	case header.Age(confirmed) >= header.Age(a.mark.Epoch):
		return fmt.Errorf("%w: the log on %s is from a later run than these members know of, so they are an old copy or a clone. "+
			"Start with the members that it was last used with. %s", raid.ErrWriteLog, d.name, advice)
	}
	return nil
}

// spareUnknownLogs is for members that count none of the disks. A log of an earlier epoch may
// then be the original's, and the members a clone that has run since. Beside a current disk,
// it is a mirror's that has returned.
func (a *admission) spareUnknownLogs() {
	for _, d := range a.disks {
		if d.drive != nil && d.found.Logging && !a.sameEpoch(d.found) {
			d.setAside(fmt.Errorf("%s is out of date, or belongs to a clone of the array, and its write log is left alone. %s", d.name, wipeLogAdvice(d)))
		}
	}
}

func wipeLogAdvice(d *disk) string {
	return "If nothing needs those writes, run: ssrd wipe --force " + shellquote.Join(d.name)
}

func (a *admission) checkSize(d *disk) error {
	neededBytes := max(header.MinDiskBytes, a.config.LogBytes+2*header.EdgeBytes)
	if d.sizeBytes() < neededBytes {
		return fmt.Errorf("%s is too small: it has %d bytes, and a cache disk needs %s", d.name, d.sizeBytes(), bytesize.Format(neededBytes))
	}
	return nil
}
