// Package array is the caching controller: a RAID volume behind the tracking,
// prefetch and buffer caches.
//
// Array has two faces. ReadAt, WriteAt and Sync block. The Start methods return at
// once and report to a Completion; after a batch of them, call Kick.
//
// ReadAt, WriteAt, Size and Sync are the backend interface of github.com/pojntfx/go-nbd.
// That server offers clients no FLUSH, and calls Sync only at a clean disconnect, so a
// power cut can lose writes that a file system took for durable. Package nbd has a
// server that passes flushes on.
//
// Writes go through to the members. A write, zero or trim drops the pages it covers when it
// starts, and holds back later reads of them until it is done. Fetches that were
// already on their way still serve the reads that waited for them, which overlapped
// the write in time, but never enter the cache. So each 4 KiB page behaves as one
// atomic register.
//
// A read that the volume abandons is sent again with other frames. A member that hangs
// holds up only the reads that need it: see lanes.
//
// A read passes the gate, and waits for admission. It then pins its pages, the fetcher reads those
// that are missing, and the planner says what to fetch ahead.
//
// One mutex guards all of these. It is never held across I/O, a copy or a Completion:
// what is decided under it is noted as deferredWork, and done after.
package array
