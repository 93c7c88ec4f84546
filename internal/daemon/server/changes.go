package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/amendment"
	"ssrd/internal/daemon/gcbudget"
	"ssrd/raid"
)

const (
	takeBackInterval = 3 * time.Second
	// After eagerLooks, a cache disk that is out is looked for only each lazyStride'th time. Its name may be another disk's by then.
	eagerLooks, lazyStride = 100, 20
)

// changer carries out the operator's changes of cache disks and spares and additions of members, and has the members note them.
type changer struct {
	storage    *cachedisk.Switch
	notes      *notes
	monitor    *monitor
	listed     amendment.Listed
	logger     *slog.Logger
	cacheBytes int64
	adding     sync.Mutex // held by Add
	// checkNotOwnVolume refuses a disk that is the array's own export.
	checkNotOwnVolume func(disk string) error
}

func cacheDiskNames(status cachedisk.Status) (names []string) {
	for _, d := range status.Disks {
		names = append(names, d.Path)
	}
	return names
}

// nameAmong returns the name under which the server holds a disk that a client has located.
func nameAmong(names []string, located string) (name string, found bool) {
	if i := slices.IndexFunc(names, func(name string) bool { return isSameDisk(name, located) }); i >= 0 {
		return names[i], true
	}
	return located, false
}

// checkNewRole refuses a disk that could not be written to the notes, or that has a part in this array already.
func (c *changer) checkNewRole(disk string, others []string) error {
	if _, taken := nameAmong(others, disk); taken {
		return fmt.Errorf("%s has another part in this array; a disk can have only one", disk)
	} else if !utf8.ValidString(disk) {
		return fmt.Errorf("the name %q is not UTF-8, so the members cannot record it; rename it, or list it in the settings", disk)
	}
	return c.checkNotOwnVolume(disk)
}

// ChangeCache takes names as a client has located them.
func (c *changer) ChangeCache(ctx context.Context, change cachedisk.Change) ([]raid.Effect, error) {
	volume, held := c.storage.Volume().Status(), cacheDiskNames(c.storage.Status())
	change.Old, _ = nameAmong(held, change.Old)
	change.Disks = slices.Clone(change.Disks)
	for i, disk := range change.Disks {
		if err := c.checkNewRole(disk, slices.Concat(disksInService(volume), volume.Spares)); err != nil {
			return nil, err
		}
		var found bool
		if change.Disks[i], found = nameAmong(held, disk); !found {
			change.Disks[i] = lastingName(disk)
		}
	}
	change.Record = func(next cachedisk.Config) error {
		chosen := amendment.CacheSetup{Disks: eachName(next.Disks, lastingName), Mode: next.Mode, Unmirrored: next.Unmirrored}
		c.logger.Info("changing the cache disks", "disks", strings.Join(next.Disks, ","), "mode", string(next.Mode))
		return c.notes.amend(func(a amendment.Set) amendment.Set { return a.WithCache(c.listed, chosen) })
	}
	return c.storage.Change(ctx, change)
}

// FailCacheDisk returns once the disk may be pulled.
func (c *changer) FailCacheDisk(ctx context.Context, disk string) error {
	name, _ := nameAmong(cacheDiskNames(c.storage.Status()), disk)
	return c.storage.Fail(ctx, name)
}

// IsCacheDisk runs in the server, since relative names start from its folder.
func (c *changer) IsCacheDisk(disk string) bool {
	status := c.storage.Status()
	_, found := nameAmong(cacheDiskNames(status), disk)
	_, isMember := nameAmong(disksInService(c.storage.Volume().Status()), disk) // it may have been given a missing one's name
	return found && !isMember && status.State != cachedisk.StateDetached
}

// tendCacheDisks takes returning ones back, and lets the heap have room for their indexes.
func (c *changer) tendCacheDisks(ctx context.Context) {
	var looks int
	every(ctx, takeBackInterval, func() {
		status := c.storage.Status()
		gcbudget.Start(c.cacheBytes, status.IndexLimitBytes)
		if looks++; !slices.ContainsFunc(status.Disks, func(d cachedisk.DiskStatus) bool { return d.State != cachedisk.DiskActive }) {
			looks = 0
		}
		if c.storage.ReadOnly() || looks > eagerLooks && looks%lazyStride != 0 {
			return
		}
		if changed, err := c.storage.TakeBack(ctx); changed {
			c.logger.Info("took cache disks back", "state", string(c.storage.Status().State))
		} else if err != nil && ctx.Err() == nil {
			c.logger.Warn("cannot take a cache disk back", "error", err)
		}
	})
}

func (c *changer) canUncache() error {
	if c.storage.ReadOnly() && c.storage.Status().State != "" {
		return errors.New("the server is read-only; stop it, and run: ssrd uncache --disks DISK,DISK... --cache-disks DISK,DISK")
	}
	return nil
}

// CheckUncache says what Uncache would do.
func (c *changer) CheckUncache() ([]raid.Effect, error) {
	if err := c.canUncache(); err != nil {
		return nil, err
	}
	return c.storage.CheckDetach()
}

// Uncache drains the log and detaches the cache disks. When ctx ends, only the waiting does.
func (c *changer) Uncache(ctx context.Context) error {
	if err := c.canUncache(); err != nil {
		return err
	}
	result := make(chan error, 1)
	go func() { result <- c.uncache() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *changer) uncache() error {
	if err := c.storage.Detach(context.Background()); err != nil {
		c.logger.Error("cannot detach the cache disks", "error", err)
		return fmt.Errorf("cannot detach the cache disks: %w", err)
	}
	if len(c.listed.Cache.Disks) > 0 {
		c.logger.Warn("the cache disks are detached; take cache-disks and cache-mode out of the settings, or the next start attaches them again")
	}
	return nil
}

// AddSpare takes a name as a client has located it.
func (c *changer) AddSpare(disk string) error {
	volume := c.storage.Volume()
	status, others := volume.Status(), []string(nil)
	if cache := c.storage.Status(); cache.State != cachedisk.StateDetached {
		others = cacheDiskNames(cache)
	}
	if err := c.checkNewRole(disk, slices.Concat(others, disksInService(status))); err != nil {
		return err
	}
	name, known := nameAmong(slices.Concat(status.Spares, c.listed.Spares), disk)
	if !known {
		name = lastingName(disk)
	}
	if err := volume.AddSpare(name); err != nil {
		return err
	}
	return c.recordSpare(name, true)
}

// RemoveSpare also takes one that is gone, or was refused.
func (c *changer) RemoveSpare(disk string) error {
	name, found := nameAmong(c.monitor.spareNames(), disk)
	if !found {
		return fmt.Errorf("%s is not a spare; give a name that `ssrd status` shows", disk)
	}
	volume := c.storage.Volume()
	volume.RemoveSpare(name)
	if _, serves := nameAmong(disksInService(volume.Status()), disk); serves {
		return fmt.Errorf("%s has become a member", disk)
	}
	return c.recordSpare(name, false)
}

func (c *changer) recordSpare(name string, isSpare bool) error {
	c.monitor.listSpare(name, isSpare)
	if err := c.notes.amend(func(a amendment.Set) amendment.Set { return a.WithSpare(c.listed, absoluteName(name), isSpare) }); err != nil {
		return fmt.Errorf("that is done, but holds only until the next start: %w", err)
	}
	return nil
}
