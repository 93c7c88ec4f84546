// Package writelog answers writes from a ring on the cache disks, and drains them to the
// volume in address order.
//
// A position counts 4 KiB blocks since the ring was made, and never repeats. From the
// oldest to the newest:
//
//	tail       settled      written      cursor       committed     head
//	 | flushed  | written to  | being      | waiting     | on its way  |
//	 | on the   | the members | drained    |             | to the ring |
//	 | members  |             |            |             |             |
//
// What is before committed has been answered, and what is before durable has been flushed
// on every copy. A start replays from the tail in the header up to the first record that
// is missing. These rules make that safe:
//
//   - Records are answered in order, so no answered record lies behind a gap.
//   - The index has a block for as long as a replay could bring it back. A change that
//     goes past the log and finds a block there is made durable, and then cancels the
//     block with a durable record, before it is answered.
//   - While no copy has failed, a record is drained only once the headers vouch for it. So if the last
//     records are lost, a start knows whether the members may be newer than those that are left.
//   - The tail moves only after the members have flushed what was drained, and the log has
//     flushed the records that made other blocks not worth draining. Until then the drain's
//     writes are provisional, and are repeated if a member drops them.
//   - Room is reused only after every copy's header has the new tail.
//   - Every copy that the members' mark counts can be replayed by itself. When one has failed, the
//     tail stays and no record is answered, until the owner has changed the mark and called
//     Exclude. That is asked for only once another copy has what a client waits for.
//   - A bad block, which cannot be given to the members, is never dropped. When the ring is
//     full it is logged again, so that the tail can pass it. That never takes more room than it frees.
//
// The intake keeps the first two rules and the last, the checkpoint the next three, and copies the
// sixth. The drain, the checkpoint and the flusher do no I/O and know nothing of each other:
// Log.advance gives each the positions that it needs, and does what it decides.
//
// The log uses no goroutine, so it also runs in virtual time. Its state changes under one
// guard, which queues every call to the outside until it is released.
package writelog
