// Package raid makes one RAID 0 or RAID 10 volume out of files, block devices and
// NBD exports.
//
// A volume is a row of columns: single members in RAID 0, mirrored pairs in RAID 10.
// A request becomes one vectored request for each column that it touches. While all
// is well that takes no goroutine and no allocation; faults, metadata and syncing
// are handled by goroutines that block.
//
// Six rules keep the data safe:
//
//   - Before a region is written, its bits in the column's bitmaps are durable. A bit is
//     cleared only when the copies, or the checksums, are right and flushed.
//   - No change or flush is reported done while the superblocks of the working
//     members fail to say that it may have missed a member.
//   - Where a crash may have left mirrors unequal, a read makes them equal before it
//     returns, so it does not matter which one serves or survives afterwards.
//   - What is read is verified against its checksum before anything is done with it.
//   - A block that has no good copy is never written by a repair, and never served.
//   - A restripe overwrites a place only when no start could look for data there.
//
// Programs do their I/O through package array. Model, and Volume's Submit, Prefetch,
// Expedite, Withdraw, CancelPrefetch, Kick, SeekBytes and Extents, take internal types or serve only it.
//
// Traps: the last good member of a column is never dropped, so if it hangs its
// requests hang. After such a member fails a flush, every flush fails until the
// volume is opened again. An array has one controller at a time, and nothing can
// enforce that for NBD members.
package raid
