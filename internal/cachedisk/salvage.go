package cachedisk

import (
	"context"
	"errors"
	"fmt"

	"ssrd/raid"
)

// Salvager is the operator's part in Salvage.
type Salvager struct {
	// TrustLog also writes what the members may have in a newer version.
	TrustLog bool
	// Begin hears the plan before anything is written, and Finish the whole loss before it is made
	// final. Either may refuse.
	Begin  func(Plan) error
	Finish func(Loss) error
	// Follow runs the draining, and may watch the status meanwhile.
	Follow func(drain func() error, status func() *Status) error
}

// Salvage gives the members what can be saved of the write log, and then clears their mark. It never
// writes to a cache disk, so until then it can be repeated, with better disks too.
func Salvage(ctx context.Context, volumeConfig raid.Config, config Config, operator Salvager) (err error) {
	aim := AcceptLoss
	if operator.TrustLog {
		aim = TrustLog
	}
	s, err := admitAndOpen(volumeConfig, config, aim, func(a *admission) error { return operator.Begin(a.plan(false)) })
	if err != nil {
		return err
	}
	c := s.cache
	defer func() { err = errors.Join(err, c.Close()) }()
	c.addReadCache(nil, &s.memory)
	var bad []Span
	if s.recovered != nil {
		sources := s.sources()
		for _, d := range sources {
			d.drive.Fail(errors.New("it is only read"))
		}
		c.log = s.openLog(s.recovered, sources)
		if err := operator.Follow(func() (err error) {
			bad, err = c.log.Salvage(ctx)
			return err
		}, func() *Status { return new(c.Status()) }); err != nil {
			return fmt.Errorf("drain the write log: %w", err)
		}
	}
	if err := operator.Finish(s.loss(bad)); err != nil {
		return err
	}
	return c.volume.SetCacheMark(raid.CacheMark{})
}
