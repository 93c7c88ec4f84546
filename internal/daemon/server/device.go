package server

import (
	"fmt"
	"slices"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/daemon/attach"
	"ssrd/internal/disk/member"
	"ssrd/nbd"
	"ssrd/raid"
)

func (s *server) checkAttach() error {
	if s.settings.Attach == "" {
		return nil
	}
	err := attach.Check(s.settings.Attach, s.describeDisks)
	if err == nil {
		s.guard = attach.GuardMemory(s.logger)
	}
	return err
}

// describeDisks tells what a start would find, and writes nothing.
func (s *server) describeDisks() (attach.Config, error) {
	preview, err := s.preview()
	return attach.Config{
		ID: preview.Status.UUID, SizeBytes: preview.Status.SizeBytes, ReadOnly: s.settings.ReadOnly,
		Disks: disksInService(preview.Status), Continues: preview.Continues,
	}, err
}

// carryDeviceOver relies on start, which lets no client in unless the device is attached.
func (s *server) carryDeviceOver(volume *raid.Volume) {
	status := volume.Status()
	err := attach.CarryOver(attach.Config{
		ID: status.UUID, SizeBytes: status.SizeBytes, Disks: disksInService(status), Run: status.Run, Continues: volume.Continues,
	})
	if err != nil {
		s.logger.Warn("cannot update the record of the waiting device, so it cannot be resumed if this start fails", "error", err)
	}
}

func (s *server) attachDevice() (err error) {
	volume := s.array.Volume()
	status := volume.Status()
	disks := disksInService(status)
	rotational := slices.ContainsFunc(disks, isRotational)
	isSlow := func(disk string) bool { return nbd.IsURI(disk) || isRotational(disk) }
	mayBeSlow := rotational || slices.ContainsFunc(disks, nbd.IsURI) || slices.ContainsFunc(s.cacheConfig.Disks, isSlow)
	s.device, err = attach.Attach(attach.Config{
		Name: s.settings.Attach, ID: status.UUID, SizeBytes: s.export.SizeBytes, ReadOnly: s.export.ReadOnly,
		NoTrim: s.export.NoTrim, Run: status.Run, Continues: volume.Continues,
		Disks: disks, Owner: s.controlListener.Addr().String(),
		Columns: volume.Geometry().Columns, Rotational: rotational,
		Fast:  !mayBeSlow && s.settings.MemberTimeout <= attach.ParallelTimeout,
		Serve: s.nbd.ServeNegotiated, Keep: s.keepInSystemd, Logger: s.logger,
	})
	return err
}

func disksInService(status raid.Status) (disks []string) {
	for _, m := range status.Members {
		if m.State == raid.MemberActive || m.State == raid.MemberRebuilding {
			disks = append(disks, m.Path)
		}
		if m.Successor != "" {
			disks = append(disks, m.Successor)
		}
	}
	return disks
}

func isRotational(disk string) bool {
	if nbd.IsURI(disk) {
		return false
	}
	device, err := member.Open(disk, member.Options{Shared: true})
	if err != nil {
		return false
	}
	defer func() { _ = device.Close() }() // nothing was written
	return device.Info().Rotational
}

// mkfsAdvice gives the options that align a file system to the stripes, since the
// kernel's NBD driver cannot pass them on. XFS is also told to write whole blocks, since a
// part of one must be read first.
func mkfsAdvice(geometry raid.Geometry, device string) string {
	const blockBytes = 4096
	if geometry.Columns < 2 {
		return fmt.Sprintf("For a new file system:\n  mkfs.ext4 -b %d %s\n  mkfs.xfs -s size=%[1]d %[2]s\n", blockBytes, device)
	}
	stride := geometry.ChunkBytes / blockBytes
	return fmt.Sprintf("To align a new file system to the %s chunks:\n"+
		"  mkfs.ext4 -b %d -E stride=%d,stripe_width=%d %s\n  mkfs.xfs -s size=%[2]d -d su=%[6]dk,sw=%[7]d %[5]s\n",
		bytesize.Format(geometry.ChunkBytes), blockBytes, stride, stride*int64(geometry.Columns), device,
		geometry.ChunkBytes>>10, geometry.Columns)
}
