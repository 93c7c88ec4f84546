package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/member"
	"ssrd/nbd"
)

const (
	// diskWait is what mdadm allows too, before it starts an array degraded.
	diskWait = 30 * time.Second
	diskPoll = 500 * time.Millisecond
	bootTime = 10 * time.Minute
)

func isBooting() bool {
	var info unix.Sysinfo_t
	return unix.Sysinfo(&info) == nil && time.Duration(info.Uptime)*time.Second < bootTime
}

// awaitDisks gives local disks time to appear. systemd waits only for those that it
// mounts, and without a late one the array would start degraded, or not at all.
func (s *server) awaitDisks(ctx context.Context) {
	limit := time.After(diskWait)
	for named := ""; ; {
		members := s.missingMembers()
		if s.recalled.text == nil { // which disks to wait for may have changed
			if s.recallAhead(); s.recalled.amendments.Added != nil {
				members = s.missingMembers()
			}
		}
		missing := strings.Join(append(members, s.missingCacheDisks()...), ", ")
		if missing == "" {
			return
		}
		if missing != named {
			named = missing
			s.logger.Info("waiting for disks to appear", "missing", missing, "limit", diskWait)
			s.notify("", "waiting for "+missing)
		}
		select {
		case <-ctx.Done():
			return
		case <-limit:
			s.logger.Warn("gave up waiting for disks", "missing", missing)
			return
		case <-time.After(diskPoll):
		}
	}
}

// missingMembers names the listed disks that are not there, or with --uuid the slots.
func (s *server) missingMembers() (missing []string) {
	missing = slices.DeleteFunc(slices.Clone(s.volumeConfig.Disks), func(disk string) bool { return !isAwaited(disk) })
	// A remote member could take longer to answer than the whole wait.
	if len(s.volumeConfig.Disks) > 0 && (len(missing) == 0 || slices.ContainsFunc(s.volumeConfig.Disks, nbd.IsURI)) {
		return missing
	}
	config := s.volumeConfig
	config.Degraded, config.Spares = true, nil
	preview, err := previewMembers(config)
	switch {
	case err == nil && preview.Exists && !slices.ContainsFunc(preview.Status.Members, isOut):
		return nil // a listed disk may have been replaced
	case len(missing) > 0:
		return missing
	case err != nil:
		return []string{"members of the array " + s.settings.UUID}
	}
	for _, m := range preview.Status.Members {
		if isOut(m) {
			missing = append(missing, fmt.Sprintf("slot %d of the array %s", m.Slot, s.settings.UUID))
		}
	}
	return missing
}

func (s *server) missingCacheDisks() []string {
	return slices.DeleteFunc(slices.Clone(s.cacheConfig.Disks), func(disk string) bool { return !isAbsentHere(disk) })
}

// isAwaited passes over member files that ssrd could create.
func isAwaited(disk string) bool { return isAbsentHere(disk) && member.CanCreate(disk) != nil }

// isAbsentHere passes over URIs.
func isAbsentHere(disk string) bool {
	path, err := member.Resolve(disk)
	if err != nil || nbd.IsURI(disk) {
		return false
	}
	_, err = os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
