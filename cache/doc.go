// Package cache is the prefetch cache and the buffer cache. It holds bytes only
// and does no I/O.
//
// Both share one arena of 4 KiB frames outside the Go heap. A cached page is of one
// Kind, and each kind is an LRU of its own. When a frame is needed, the first of
// these gives it up:
//
//  1. Spent pages, which a scan has passed.
//  2. Unread pages that have sat through a whole turnover of the cache.
//  3. Buffered pages.
//
// So a scan recycles its own frames, and leaves the random working set and other
// streams' prefetch alone.
//
// Frames are pinned while they are filled or copied from. A pinned frame can leave
// the cache, by Invalidate for one, but is not reused until it is unpinned. The
// cache does not know whether a frame has been filled yet; its user does.
//
// A Cache is not safe for concurrent use, except for Bytes.
package cache
