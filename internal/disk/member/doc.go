// Package member opens the disks of an array: files, block devices and NBD URIs.
//
// A local request takes one of four routes, all of which leave Submit and Kick
// free to return:
//
//   - Aligned reads and writes of block devices join one Linux AIO batch that the
//     members of a Set share. They carry RWF_NOWAIT, so the kernel hands back
//     whatever would wait.
//   - Aligned reads of files carry it too, but can still wait for room in the disk's
//     queue. So each disk has a goroutine that submits them for the files on it.
//   - What the kernel hands back, and writes to files, which can wait for a journal
//     or a frozen file system, are submitted by a goroutine of the member's own.
//   - The rest goes to the member's pool of workers, which make blocking calls:
//     flushes, zeroing, unaligned requests, and everything on a host or file
//     system without AIO. SSRD_NO_AIO=1 forces this route.
//
// Why not io_uring: in BenchmarkRandom4K it was as fast at depth 32 and slower at
// depth 1, since it finishes a request on the thread that submitted it, which in
// Go is asleep by then. Container runtimes also forbid it, and allow AIO.
//
// A remote member fails requests with blockdev.ErrDisconnected while its link is down,
// and reconnects by itself if the same disk answers. If writes were unflushed, it
// fails everything with blockdev.ErrWritesLost until a flush has reported that.
//
// Every member is a blockdev.Grower and a blockdev.Mapper. Local ones are
// blockdev.Removable, and remote ones a blockdev.Aborter and Reconnecting. BlockDevices lists the
// host's disks.
//
// A local member is locked in three ways, since no one lock is seen by all: an
// exclusive open of a block device, flock on a file, and an open file description
// lock on either, which is what QEMU looks for.
//
// Traps: a local disk that hangs keeps its buffers, and its lock even after
// Close, until the kernel lets go. Once a disk has failed a flush, every later one
// fails, since the kernel reports lost writes only once.
package member
