// Package membership decides which copies make up one column, and what its bitmaps must say of
// them. It is a state machine: it does no I/O, has no lock, goroutine or clock, and calls nothing
// outside memory. Package mirror feeds it events one at a time, and carries out what it asks for.
//
// Each copy is in one State, and state.go lists the moves between them. Besides the copies in the
// slots there may be a third: the successor in a swap, or a member that was replaced and may still
// be read as a donor. These hold after every event:
//
//   - A copy in a slot is active, and the third copy is not.
//   - An active copy has every write that was answered.
//   - Where another copy may lack one, its bitmap has the bit set, in memory and on the disks.
//
// An event that needs I/O in its midst is a Change: a list of steps, each of which says what must
// be durable before the next. A crash or a failed write may end a Change after any step, and other
// events may come between two. The tests explore those orders; with -states=0, all of them.
package membership
