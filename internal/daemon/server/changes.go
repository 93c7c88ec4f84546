package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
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
func (s *server) checkNewRole(disk string, others []string) error {
	if _, taken := nameAmong(others, disk); taken {
		return fmt.Errorf("%s has another part in this array; a disk can have only one", disk)
	} else if !utf8.ValidString(disk) {
		return fmt.Errorf("the name %q is not UTF-8, so the members cannot record it; rename it, or list it in the settings", disk)
	}
	return s.checkNotOwnVolume(disk)
}

// ChangeCache takes names as a client has located them.
func (s *server) ChangeCache(ctx context.Context, change cachedisk.Change) ([]raid.Effect, error) {
	volume, held := s.storage.Volume().Status(), cacheDiskNames(s.storage.Status())
	change.Old, _ = nameAmong(held, change.Old)
	change.Disks = slices.Clone(change.Disks)
	for i, disk := range change.Disks {
		if err := s.checkNewRole(disk, slices.Concat(disksInService(volume), volume.Spares)); err != nil {
			return nil, err
		}
		var found bool
		if change.Disks[i], found = nameAmong(held, disk); !found {
			change.Disks[i] = lastingName(disk)
		}
	}
	change.Record = func(next cachedisk.Config) error {
		chosen := amendment.CacheSetup{Disks: eachName(next.Disks, lastingName), Mode: next.Mode, Unmirrored: next.Unmirrored}
		s.logger.Info("changing the cache disks", "disks", strings.Join(next.Disks, ","), "mode", string(next.Mode))
		return s.notes.amend(func(a amendment.Set) amendment.Set { return a.WithCache(s.listed, chosen) })
	}
	return s.storage.Change(ctx, change)
}

// FailCacheDisk returns once the disk may be pulled.
func (s *server) FailCacheDisk(ctx context.Context, disk string) error {
	name, _ := nameAmong(cacheDiskNames(s.storage.Status()), disk)
	return s.storage.Fail(ctx, name)
}

// IsCacheDisk runs in the server, since relative names start from its folder.
func (s *server) IsCacheDisk(disk string) bool {
	status := s.storage.Status()
	_, found := nameAmong(cacheDiskNames(status), disk)
	_, isMember := nameAmong(disksInService(s.storage.Volume().Status()), disk) // it may have been given a missing one's name
	return found && !isMember && status.State != cachedisk.StateDetached
}

// tendCacheDisks takes returning ones back, and lets the heap have room for their indexes.
func (s *server) tendCacheDisks(ctx context.Context) {
	var looks int
	every(ctx, takeBackInterval, func() {
		status := s.storage.Status()
		gcbudget.Start(s.options.CacheBytes, status.IndexLimitBytes)
		if looks++; !slices.ContainsFunc(status.Disks, func(d cachedisk.DiskStatus) bool { return d.State != cachedisk.DiskActive }) {
			looks = 0
		}
		if s.settings.ReadOnly || looks > eagerLooks && looks%lazyStride != 0 {
			return
		}
		if changed, err := s.storage.TakeBack(ctx); changed {
			s.logger.Info("took cache disks back", "state", string(s.storage.Status().State))
		} else if err != nil && ctx.Err() == nil {
			s.logger.Warn("cannot take a cache disk back", "error", err)
		}
	})
}

func (s *server) canUncache() error {
	if s.settings.ReadOnly && s.storage.Status().State != "" {
		return errors.New("the server is read-only; stop it, and run: ssrd uncache --disks DISK,DISK... --cache-disks DISK,DISK")
	}
	return nil
}

// CheckUncache says what Uncache would do.
func (s *server) CheckUncache() ([]raid.Effect, error) {
	if err := s.canUncache(); err != nil {
		return nil, err
	}
	return s.storage.CheckDetach()
}

// Uncache drains the log and detaches the cache disks. When ctx ends, only the waiting does.
func (s *server) Uncache(ctx context.Context) error {
	if err := s.canUncache(); err != nil {
		return err
	}
	result := make(chan error, 1)
	go func() { result <- s.uncache() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *server) uncache() error {
	if err := s.storage.Detach(context.Background()); err != nil {
		s.logger.Error("cannot detach the cache disks", "error", err)
		return fmt.Errorf("cannot detach the cache disks: %w", err)
	}
	if len(s.listed.Cache.Disks) > 0 {
		s.logger.Warn("the cache disks are detached; take cache-disks and cache-mode out of the settings, or the next start attaches them again")
	}
	return nil
}

// AddSpare takes a name as a client has located it.
func (s *server) AddSpare(disk string) error {
	volume := s.storage.Volume()
	status, others := volume.Status(), []string(nil)
	if cache := s.storage.Status(); cache.State != cachedisk.StateDetached {
		others = cacheDiskNames(cache)
	}
	if err := s.checkNewRole(disk, slices.Concat(others, disksInService(status))); err != nil {
		return err
	}
	name, known := nameAmong(slices.Concat(status.Spares, s.listed.Spares), disk)
	if !known {
		name = lastingName(disk)
	}
	if err := volume.AddSpare(name); err != nil {
		return err
	}
	return s.recordSpare(name, true)
}

// RemoveSpare also takes one that is gone, or was refused.
func (s *server) RemoveSpare(disk string) error {
	name, found := nameAmong(s.monitor.spareNames(), disk)
	if !found {
		return fmt.Errorf("%s is not a spare; give a name that `ssrd status` shows", disk)
	}
	volume := s.storage.Volume()
	volume.RemoveSpare(name)
	if _, serves := nameAmong(disksInService(volume.Status()), disk); serves {
		return fmt.Errorf("%s has become a member", disk)
	}
	return s.recordSpare(name, false)
}

func (s *server) recordSpare(name string, isSpare bool) error {
	s.monitor.listSpare(name, isSpare)
	if err := s.notes.amend(func(a amendment.Set) amendment.Set { return a.WithSpare(s.listed, absoluteName(name), isSpare) }); err != nil {
		return fmt.Errorf("that is done, but holds only until the next start: %w", err)
	}
	return nil
}
