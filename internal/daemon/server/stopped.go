package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/attach"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// StoppedArray is an array with no server, whose cache disks are to be detached.
type StoppedArray struct {
	volumeConfig raid.Config
	cacheDisks   []string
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
	preview, err := previewMembers(config)
	if err != nil {
		return nil, err
	}
	return &StoppedArray{
		volumeConfig: config, cacheDisks: settings.CacheDisks,
		Mark: preview.Status.CacheMark, Device: attach.FindByArray(preview.Status.UUID),
	}, nil
}

// Uncache drains the log and detaches the cache disks. Unless acceptLoss is set, an error that
// wraps raid.ErrWriteLog says that this would lose writes. follow runs the draining, and may
// watch the status meanwhile. The result is how much of the log was known to be lost.
func (a *StoppedArray) Uncache(ctx context.Context, acceptLoss bool, follow func(drain func() error, status func() *cachedisk.Status) error) (lostBytes int64, err error) {
	if a.Device != "" && !acceptLoss {
		return 0, a.refuseForDevice()
	}
	cache, err := cachedisk.Open(a.volumeConfig, cachedisk.Config{Disks: a.cacheDisks, Mode: cachedisk.WriteThrough, AcceptLoss: acceptLoss})
	if errors.Is(err, member.ErrBusy) {
		return 0, fmt.Errorf("%w\nIf the array's server is running, `ssrd uncache` needs no disks and no --config", err)
	} else if err != nil {
		return 0, err
	}
	err = follow(func() error { return cache.Detach(ctx) }, func() *cachedisk.Status { return new(cache.Status()) })
	return cache.Status().Log.LostBytes, errors.Join(err, cache.Close())
}

// refuseForDevice protects a mounted file system. Detaching counts as a write by another run,
// after which no server would resume its device. A missing log is the first thing to report.
func (a *StoppedArray) refuseForDevice() error {
	config := a.volumeConfig
	config.AdmitCache = cachedisk.Admit(cachedisk.Config{Disks: a.cacheDisks}, false)
	if _, err := raid.Check(config); err != nil {
		return err
	}
	return fmt.Errorf("%s is still attached to this array, and could not be resumed afterwards. With the server running, `ssrd uncache` "+
		"needs no disks and no --config. If the server cannot start, first run `nbd-client -d %[1]s` and unmount it", a.Device)
}
