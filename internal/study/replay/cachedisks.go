package replay

import (
	"errors"
	"fmt"
	"strings"

	"ssrd/array"
	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/clock"
	"ssrd/internal/cachedisk"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

// CacheDisks are model SSDs in front of the members. The zero value is none.
type CacheDisks struct {
	SizesBytes []int64        `json:"sizes_bytes"`
	Mode       cachedisk.Mode `json:"mode"`
}

func (c CacheDisks) describe() string {
	var sizes []string
	for _, size := range c.SizesBytes {
		sizes = append(sizes, bytesize.Format(size))
	}
	ssd := diskmodel.SSD()
	return fmt.Sprintf("Cache disks of %s: model SSDs (%d MB/s, %v a request)", strings.Join(sizes, " and "), ssd.BytesPerSecond/1e6, ssd.Latency)
}

// CacheDiskResult is what the cache disks did in one run, added up over them.
type CacheDiskResult struct {
	CacheDisks
	// HitBytes were served by the read cache.
	HitBytes int64 `json:"hit_bytes"`
	// LoggedBytes went to the write log, and BypassedBytes past it to the members.
	LoggedBytes   int64 `json:"logged_bytes"`
	BypassedBytes int64 `json:"bypassed_bytes"`
	// PacedWrites were held back because the log was filling.
	PacedWrites int64 `json:"paced_writes"`
	// DirtyBytes were still in the log alone when the run ended.
	DirtyBytes   int64 `json:"dirty_bytes"`
	ReadBytes    int64 `json:"read_bytes"`
	WrittenBytes int64 `json:"written_bytes"`
}

// cacheLayer is the cache disks of a run. Without any, cache is nil.
type cacheLayer struct {
	config CacheDisks
	ssds   diskmodel.Set
	cache  *cachedisk.Cache
}

// newCacheLayer takes over the volume, and closes it on an error.
func newCacheLayer(config CacheDisks, volume *raid.Volume, clk clock.Clock) (l cacheLayer, err error) {
	l.config = config
	for _, size := range config.SizesBytes {
		l.ssds = append(l.ssds, diskmodel.New(clk, diskmodel.SSD(), size))
	}
	if len(l.ssds) == 0 {
		return l, nil
	}
	if l.cache, err = cachedisk.Model(volume, l.ssds.Devices(), config.Mode, clk); err != nil {
		return l, errors.Join(err, volume.Close())
	}
	return l, nil
}

func (l cacheLayer) newArray(volume *raid.Volume, options array.Options) (*array.Array, error) {
	if l.cache == nil {
		return array.New(volume, options)
	}
	return array.NewOn(volume, l.cache, options)
}

// close is for a volume that no array has taken over.
func (l cacheLayer) close(volume *raid.Volume) error {
	if l.cache == nil {
		return volume.Close()
	}
	return l.cache.Close()
}

// totals counts from the start of the run. It is nil without cache disks.
func (l cacheLayer) totals() *CacheDiskResult {
	if l.cache == nil {
		return nil
	}
	status, ssds := l.cache.Status(), l.ssds.Stats()
	return &CacheDiskResult{
		CacheDisks: l.config, HitBytes: status.Reads.HitBytes,
		LoggedBytes: status.Log.LoggedBytes, BypassedBytes: status.Log.BypassedBytes,
		PacedWrites: status.Log.PacedWrites, DirtyBytes: status.Log.DirtyBytes,
		ReadBytes: ssds.ReadBytes, WrittenBytes: ssds.WrittenBytes,
	}
}

// since leaves out what was counted earlier.
func (r CacheDiskResult) since(earlier CacheDiskResult) *CacheDiskResult {
	r.HitBytes -= earlier.HitBytes
	r.LoggedBytes -= earlier.LoggedBytes
	r.BypassedBytes -= earlier.BypassedBytes
	r.PacedWrites -= earlier.PacedWrites
	r.ReadBytes -= earlier.ReadBytes
	r.WrittenBytes -= earlier.WrittenBytes
	return &r
}

// cacheMode is empty without cache disks.
func (r Result) cacheMode() cachedisk.Mode {
	if r.CacheDisks == nil {
		return ""
	}
	return r.CacheDisks.Mode
}
