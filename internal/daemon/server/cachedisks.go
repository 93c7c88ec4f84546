package server

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"ssrd/array"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/gcbudget"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

func (s Settings) cacheDiskConfig() (c cachedisk.Config, err error) {
	c = cachedisk.Config{Disks: s.CacheDisks, Unmirrored: s.CacheUnmirrored}
	if c.Mode, err = cachedisk.ParseMode(s.CacheMode); err != nil {
		return c, err
	}
	if err := s.checkCacheDiskNames(); err != nil {
		return c, err
	}
	return c, c.Validate()
}

// checkCacheDiskNames says what the disks' locks would otherwise report as "in use".
func (s Settings) checkCacheDiskNames() error {
	for _, disk := range s.CacheDisks {
		located, err := member.Absolute(disk)
		if err != nil {
			return err
		}
		others := s.Spares
		if s.UUID == "" { // with it, --disks only says where to look
			others = slices.Concat(s.Disks, s.Spares)
		}
		if slices.ContainsFunc(others, func(name string) bool { return isSameDisk(name, located) }) {
			return fmt.Errorf("%s is in --cache-disks, and also in --disks or --spares; a disk can have only one role", disk)
		}
	}
	return nil
}

// limitForce keeps a force that was left in the settings since the array's creation from
// overwriting a disk that is named as a cache disk later, or was reused after `ssrd uncache`.
func (s *server) limitForce() error {
	if !s.volumeConfig.Force || s.settings.ForceTyped || len(s.cacheConfig.Disks) == 0 {
		return nil
	}
	preview, err := s.preview()
	if err == nil && preview.Exists {
		s.volumeConfig.Force = false
		s.logger.Warn("the array exists, so force in a file or a variable is ignored; only --force on the command line lets cache disks overwrite other data")
	}
	return err
}

func (s *server) openStorage() (err error) {
	for err = errAmended; errors.Is(err, errAmended); {
		s.storage, err = s.openDisks()
	}
	if err != nil {
		return err
	}
	gcbudget.Start(s.options.CacheBytes, s.storage.Status().IndexLimitBytes)
	if s.array, err = array.NewOn(s.storage.Volume(), s.storage, s.options); err != nil {
		return errors.Join(err, s.storage.Close())
	}
	return nil
}

func (s *server) openDisks() (*cachedisk.Switch, error) {
	volumeConfig, cacheConfig := s.volumeConfig, s.cacheConfig
	if volumeConfig.Logger, volumeConfig.OnNotes = s.logger, s.recall; s.events != nil {
		volumeConfig.OnEvent = s.queueEvent
	}
	if s.settings.Attach != "" && !s.settings.ReadOnly {
		cacheConfig.BeforeMark = func(volume *raid.Volume) {
			if s.array == nil { // later the device is this server's
				s.carryDeviceOver(volume)
			}
		}
	}
	return cachedisk.OpenSwitch(volumeConfig, cacheConfig)
}

// previewMembers leaves the cache disks out of account.
func previewMembers(config raid.Config) (raid.Preview, error) {
	config.AdmitCache = func([16]byte, raid.CacheMark) error { return nil }
	return raid.Check(config)
}

func writeCacheDisks(output io.Writer, status *cachedisk.Status) {
	if status == nil {
		return
	}
	for _, disk := range status.Disks {
		fmt.Fprintf(output, "  cache    %-10s  %s\n", disk.State, printable.Text(disk.Path))
	}
}

// writeCachePlan ends the report of --check.
func writeCachePlan(output io.Writer, plan cachedisk.Plan, mark *raid.CacheMetadata) {
	if writeEffects(output, plan.Effects); len(plan.Effects) == 0 && mark != nil {
		fmt.Fprintln(output, "It would run without its cache disks, which hold nothing that the members lack.")
	}
	if lost := plan.Loss.Lost; len(lost) > 0 {
		fmt.Fprintf(output, "These blocks of the write log would give I/O errors until they are written:%s\n", cachedisk.ListSpans(lost, len(lost)))
	}
}
