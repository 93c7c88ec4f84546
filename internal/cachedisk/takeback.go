package cachedisk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

// Each attempt empties the read cache, so a disk that keeps dropping out is tried ever more seldom.
const (
	shortestReturnDelay = 10 * time.Second
	longestReturnDelay  = 30 * time.Minute
)

var errFailedByOperator = errors.New("failed by an operator")

// returns says when TakeBack may next change anything.
type returns struct {
	delay time.Duration
	next  time.Time
}

func (r *returns) noteAttempt(now time.Time) {
	if now.Sub(r.next) > longestReturnDelay {
		r.delay = 0
	}
	r.delay = min(max(2*r.delay, shortestReturnDelay), longestReturnDelay)
	r.next = now.Add(r.delay)
}

// Fail takes a cache disk out of service until a Change names it, or the next start. It returns once the log is
// drained, so that the disk may be pulled.
func (s *Switch) Fail(ctx context.Context, name string) error {
	return s.inTurn(ctx, func() error {
		c := s.attached()
		if c == nil || !slices.ContainsFunc(c.disks, func(d *disk) bool { return d.name == name }) {
			return notACacheDisk(name)
		}
		fail := func() {
			s.benched[name] = true
			for _, d := range c.disks {
				if d.name == name && d.drive != nil {
					d.drive.Fail(errFailedByOperator)
				}
			}
		}
		// A log's last copy must take writes for as long as the log is in use.
		if slices.ContainsFunc(c.disks, func(d *disk) bool { return d.name != name && d.drive != nil && d.drive.Sound() }) {
			fail()
		}
		if err := c.emptyLog(s.serving); err != nil {
			return fmt.Errorf("keep %s connected: %w", name, err)
		}
		fail()
		return nil
	})
}

// stayingOut says why each disk that is out, and was not named, is not to be used. Its name may lead elsewhere by now.
func (s *Switch) stayingOut(named []string) map[string]error {
	causes := map[string]error{}
	c := s.attached()
	if c == nil || c.closed.Load() {
		return causes
	}
	for _, d := range c.disks {
		switch status := d.status(); {
		case status.State == DiskActive || slices.Contains(named, d.name):
		case status.State == DiskMissing:
			causes[d.name] = fmt.Errorf("%w: it was missing, and has not been named since", blockdev.ErrDisconnected)
		default:
			causes[d.name] = cmp.Or(d.trouble(), errors.New(status.Problem))
		}
	}
	return causes
}

// TakeBack puts cache disks back into service that were away and have returned, and takes up write-back again. It
// reports whether it has done so. It is to be called every few seconds.
func (s *Switch) TakeBack(ctx context.Context) (changed bool, err error) {
	errNothingToDo := errors.New("nothing to do")
	err = s.inTurn(ctx, func() error {
		c := s.attached()
		if c == nil || time.Now().Before(s.returns.next) || c.checkDrainable() != nil {
			return errNothingToDo
		}
		var change Change
		for _, d := range c.disks {
			if !s.benched[d.name] && c.isBack(d) {
				change.Disks = append(change.Disks, d.name)
			}
		}
		status := c.Status()
		lapsed := status.Mode == WriteBack && status.State == StateWriteThrough &&
			!slices.ContainsFunc(status.Disks, func(d DiskStatus) bool { return d.State != DiskActive })
		if len(change.Disks) == 0 && !lapsed && !c.closed.Load() {
			return errNothingToDo
		}
		s.returns.noteAttempt(time.Now())
		next, err := s.configAfter(Change{})
		if err != nil {
			return err
		}
		change.Disks = slices.DeleteFunc(change.Disks, func(name string) bool {
			_, refusal := s.vet(next, Change{Disks: []string{name}})
			err = cmp.Or(refusal, err)
			return refusal != nil
		})
		if len(change.Disks) == 0 && err != nil {
			return err
		}
		return s.carryOut(next, change, nil)
	})
	if errors.Is(err, errNothingToDo) {
		return false, nil
	}
	return err == nil, err
}

// isBack reports whether a disk that was away has this array's header again. One that has refused a write is not tried
// again, and neither is a blank one that has come to bear the name.
func (c *Cache) isBack(d *disk) bool {
	if d.drive != nil {
		if !drive.IsOutage(d.trouble()) && !d.drive.hung.Load() && d.drive.drive.Removed() == nil {
			return false
		}
		// A remote disk may allow only the connection that it has.
		if h, err := readHeader(d.drive); err == nil {
			return h.Array == c.admission.array
		}
	}
	found := c.admission.opener.peek(d.name)
	return found.headerErr == nil && found.found.Array == c.admission.array
}
