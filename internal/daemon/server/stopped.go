package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/attach"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// StoppedArray is an array with no server, whose cache disks are to be detached.
type StoppedArray struct {
	volumeConfig raid.Config
	cacheConfig  cachedisk.Config
	// Mark is nil if the members record no cache disks.
	Mark *raid.CacheMetadata
	// Device is the kernel device that is still attached to the array, if any.
	Device string
}

// FindStopped looks at the array that the settings name, and writes nothing. Settings that
// could create an array or overwrite other data are left out.
func FindStopped(settings Settings, logger *slog.Logger) (*StoppedArray, error) {
	if len(settings.Disks) == 0 && settings.UUID == "" {
		return nil, errors.New("name the array's members with --disks, --uuid or --config; for a running server, leave out --cache-disks")
	}
	if err := settings.checkCacheDiskNames(); err != nil {
		return nil, err
	}
	config := raid.Config{
		UUID: settings.UUID, Disks: settings.Disks, Spares: settings.Spares,
		Degraded: settings.Degraded, HangTimeout: settings.MemberTimeout, Logger: logger,
	}
	if arrays, err := raid.Scan(config.Disks); config.UUID == "" && len(arrays) == 0 {
		return nil, errors.Join(errors.New("none of the disks is a member of an ssrd array; check their names"), err)
	}
	s := diskSettings{volumeConfig: config}
	s.cacheConfig = cachedisk.Config{Disks: settings.CacheDisks, Unmirrored: settings.CacheUnmirrored}
	s.cacheConfig.Mode, _ = cachedisk.ParseMode(settings.CacheMode) // it only has to be the same as the server's
	s.noteListed(logger)
	s.recallAhead()
	preview, err := previewMembers(s.volumeConfig)
	if err != nil {
		return nil, err
	}
	return &StoppedArray{
		volumeConfig: s.volumeConfig, cacheConfig: cachedisk.Config{Disks: s.cacheConfig.Disks, Recorded: s.cacheConfig.Recorded},
		Mark: preview.Status.CacheMark, Device: attach.FindByArray(preview.Status.UUID),
	}, nil
}

// Plan says what Uncache or Salvage would do, or why it would refuse. It writes nothing.
func (a *StoppedArray) Plan(aim cachedisk.Aim) (cachedisk.Plan, error) {
	preview, plan, err := cachedisk.Check(a.volumeConfig, a.cacheConfig, aim)
	if err == nil && a.Device != "" && aim == cachedisk.Detach {
		// Detaching counts as a write by another run, after which no server would resume the device.
		err = advice.Refuse(fmt.Errorf("%s is still attached to this array, and could not be resumed afterwards", a.Device),
			advice.Step{Purpose: "Start the server. Then `ssrd uncache` needs no disks and no --config"},
			advice.Step{Purpose: "If it cannot start, run this, unmount, and try again", Command: advice.Command{"nbd-client", "-d", a.Device}, GivesUp: "the writes that wait on " + a.Device})
	}
	plan.Effects = append(preview.Effects, plan.Effects...)
	return plan, err
}

// Uncache drains the log and detaches the cache disks, and returns how it left them. An error that wraps
// raid.ErrWriteLog says that this would lose writes. follow runs the draining, and may watch the status meanwhile.
func (a *StoppedArray) Uncache(ctx context.Context, follow func(drain func() error, status func() *cachedisk.Status) error) (*cachedisk.Status, error) {
	if a.Device != "" {
		_, err := a.Plan(cachedisk.Detach) // a missing log is the first thing to report
		return nil, err
	}
	cache, err := cachedisk.Open(a.volumeConfig, a.cacheConfig)
	if err != nil {
		return nil, explainBusy(err)
	}
	status := func() *cachedisk.Status { return new(cache.Status()) }
	err = follow(func() error { return cache.Detach(ctx) }, status)
	return status(), advice.Refuse(errors.Join(err, cache.Close()))
}

// Salvage is cachedisk.Salvage.
func (a *StoppedArray) Salvage(ctx context.Context, operator cachedisk.Salvager) error {
	return explainBusy(cachedisk.Salvage(ctx, a.volumeConfig, a.cacheConfig, operator))
}

func explainBusy(err error) error {
	if errors.Is(err, member.ErrBusy) {
		return fmt.Errorf("%w\nIf the array's server is running, `ssrd uncache` needs no disks and no --config", err)
	}
	return err
}
