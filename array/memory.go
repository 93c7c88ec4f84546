package array

import (
	"fmt"
	"syscall"

	"ssrd/cache"
	"ssrd/internal/base/bytesize"
	"ssrd/raid"
)

// CheckMemory reports whether the process's limits leave room for the cache of the volume that config
// describes. Open calls it. The cache itself is mapped only once the volume is open, and by then a start
// has written to the disks. The options must be valid.
func (o Options) CheckMemory(config raid.Config) error {
	const mostColumns = 64
	o = o.withDefaults()
	if o.VirtualTime != nil || o.tryMapping(mostColumns) == nil { // which spares most starts a second look at the disks
		return nil
	}
	return o.tryMapping(columnsOf(config))
}

// columnsOf goes by the list of disks if they hold no array that would start.
func columnsOf(config raid.Config) int {
	config.AdmitCache = func([16]byte, raid.CacheMark) error { return nil }
	level, members := config.Level, len(config.Disks)
	if preview, err := raid.Check(config); err == nil && preview.Exists {
		level, members = preview.Status.Level, len(preview.Status.Members)
	}
	if level == raid.Level0 {
		return members
	}
	return members / 2
}

// tryMapping maps as much as the cache and the opening of the volume would, and gives it back.
func (o Options) tryMapping(columns int) error {
	const openingBytes = 32 << 20
	b := newBudget(o, raid.Geometry{Columns: columns})
	neededBytes := (b.totalPages+b.reservePages)*cache.PageBytes + openingBytes
	memory, err := syscall.Mmap(-1, 0, neededBytes, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_PRIVATE|syscall.MAP_ANONYMOUS|syscall.MAP_NORESERVE)
	if err != nil {
		return fmt.Errorf("a cache of %s needs to map %s of memory (%w): give a smaller --cache, or raise the process's limit",
			bytesize.Format(o.CacheBytes), bytesize.Format(int64(neededBytes)), err)
	}
	return syscall.Munmap(memory)
}
