package cachedisk

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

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
			s.benched[name] = errFailedByOperator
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

func (s *Switch) benchWorn(c *Cache) {
	for _, d := range c.disks {
		if status := d.status(); status.State == DiskWorn {
			s.benched[d.name] = errors.New(status.Problem)
		}
	}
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
			if s.benched[d.name] == nil && c.isBack(d) {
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
		if err == nil {
			_, err = s.vet(next, change)
		}
		if err == nil {
			err = s.carryOut(next, change)
		}
		return err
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
