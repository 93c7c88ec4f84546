package array

import (
	"cmp"
	"fmt"

	"ssrd/cache"
	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/clock"
	"ssrd/internal/base/memory"
	"ssrd/ssr"
)

// PrefetchSizeRequest, as Options.PrefetchSize, reads one request's length ahead,
// as in the SSR paper.
const PrefetchSizeRequest = ssr.DepthOfRequest

const (
	defaultCacheBytes  = 256 << 20
	minCacheBytes      = 64 << 10
	maxCacheBytes      = 4 << 40
	minBufferBytes     = minCacheBytes / 4
	maxTrackingEntries = 1 << 24
)

// Options configure the caches and prefetching. The zero value gives the defaults.
type Options struct {
	// CacheBytes is the prefetch and buffer cache together: 256 MiB by default.
	CacheBytes int64
	// PrefetchCacheBytes, if not zero, fixes the prefetch cache's part.
	PrefetchCacheBytes int64
	// TrackingEntries is the number of addresses in the tracking cache.
	TrackingEntries int
	// Prefetch is none, or any of base, ssr, flashy, stride, markov and lstm joined
	// with "+". The default is ssr.
	Prefetch string
	// PrefetchSize is how far ssr and base read ahead: a number of bytes,
	// PrefetchSizeRequest, or zero to adapt.
	PrefetchSize int64
	// ModelPath is the trained model that lstm needs.
	ModelPath string
	// VirtualTime is for ssrd's own simulations; others cannot make its value. With
	// it no bytes are kept or copied, and a read's buffer only gives its length.
	VirtualTime *clock.Virtual
}

func (o Options) withDefaults() Options {
	o.CacheBytes = cmp.Or(o.CacheBytes, defaultCacheBytes)
	o.Prefetch = cmp.Or(o.Prefetch, "ssr")
	return o
}

// Validate reports what New would refuse, without touching a disk.
func (o Options) Validate() error {
	_, err := o.withDefaults().check()
	return err
}

func (o Options) check() (policy, error) {
	switch {
	case o.CacheBytes < minCacheBytes || o.CacheBytes > maxCacheBytes:
		return policy{}, fmt.Errorf("the cache must be from %s to %s, not %s",
			bytesize.Format(minCacheBytes), bytesize.Format(maxCacheBytes), bytesize.Format(o.CacheBytes))
	case o.VirtualTime == nil && o.CacheBytes > memory.LimitBytes():
		return policy{}, fmt.Errorf("a cache of %s does not fit in the %s of memory that this machine or container has: give a smaller --cache",
			bytesize.Format(o.CacheBytes), bytesize.Format(memory.LimitBytes()))
	case o.PrefetchCacheBytes != 0 && (o.PrefetchCacheBytes < cache.PageBytes || o.PrefetchCacheBytes > o.CacheBytes-minBufferBytes):
		return policy{}, fmt.Errorf("the prefetch cache (%s) is a part of the cache (%s): make it at least 4K, and leave %s for the buffer cache",
			bytesize.Format(o.PrefetchCacheBytes), bytesize.Format(o.CacheBytes), bytesize.Format(minBufferBytes))
	case o.TrackingEntries < 0 || o.TrackingEntries > maxTrackingEntries:
		return policy{}, fmt.Errorf("the tracking cache holds from 1 to %d entries, not %d", maxTrackingEntries, o.TrackingEntries)
	case o.PrefetchSize < PrefetchSizeRequest || o.PrefetchSize > maxCacheBytes:
		return policy{}, fmt.Errorf("the prefetch size must be auto, request, or a size up to %s", bytesize.Format(maxCacheBytes))
	}
	return parsePolicy(o.Prefetch, o.ModelPath)
}
