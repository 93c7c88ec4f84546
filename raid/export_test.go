package raid

import (
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
)

// WithTestDisks lets the external tests supply the disks.
func (c Config) WithTestDisks(open func(string, member.Options) (blockdev.Device, error)) Config {
	c.openDisk = open
	return c
}
