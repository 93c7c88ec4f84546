// Package mirror does the I/O of one column of a volume: any number of copies of the same bytes.
// A RAID 0 column is a mirror with one copy. Offsets count from the start of the data.
//
// It decides little. Package membership says which copies there are and what the bitmaps must
// hold, and package arbiter which copy of a block is right. Members runs the first under the
// mirror's one state lock, and publishes a View after each event; all else reads that View.
//
// Writes go to every online copy, and reads to an active one. A healthy Request takes no goroutine
// and no allocation. Everything else goes through a Repairer, which blocks: it reads a window from
// all copies under a range lock, and makes them agree.
//
// Only a range lock is held across I/O, and no mutex across a callback.
package mirror
