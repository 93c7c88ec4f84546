package cachedisk

import (
	"cmp"
	"fmt"
	"math"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/clock"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/cachedisk/internal/readcache"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// Model returns empty cache disks that keep addresses and no bytes, for devices that never
// fail. It uses no goroutine, so it can run in virtual time. It takes over the volume and
// the devices.
func Model(volume *raid.Volume, devices []blockdev.Device, mode Mode, clk clock.Clock) (*Cache, error) {
	if len(devices) == 0 || len(devices) > header.MaxDisks {
		return nil, fmt.Errorf("--cache-disks takes one or two disks, not %d", len(devices))
	}
	c := &Cache{volume: volume, below: volume, mode: cmp.Or(mode, WriteThrough), policy: unattended()}
	var drives []writelog.Disk
	smallestBytes := int64(math.MaxInt64)
	for _, device := range devices {
		d := &disk{name: device.Info().Name, drive: newCacheDrive(device, c.policy)}
		c.disks, drives, smallestBytes = append(c.disks, d), append(drives, d.drive), min(smallestBytes, d.sizeBytes())
	}
	if smallestBytes < MinDiskBytes {
		return nil, fmt.Errorf("a cache disk needs at least %s, not %d bytes", bytesize.Format(MinDiskBytes), smallestBytes)
	}
	memory := payload.Simulated()
	var logBytes int64
	if mode == WriteBack {
		logBytes = header.DefaultLogBytes(smallestBytes)
		c.log = writelog.New(writelog.Config{
			Volume: volume, Drives: drives, Contents: writelog.NewContents(writelog.RingOf(header.Header{LogBytes: logBytes})),
			Memory: memory, Clock: clk, OnChange: func() {},
		})
	}
	var disks []readcache.Disk
	for _, d := range c.disks {
		area := header.ReadAreaOf(d.sizeBytes(), logBytes)
		area.Lines = min(area.Lines, volume.Geometry().SizeBytes/header.LineBytes+1, math.MaxInt32)
		disks = append(disks, readcache.Disk{Drive: d.drive, ReadArea: area})
	}
	c.addReadCache(disks, memory)
	return c, nil
}
