// Package cachedisk puts one or two fast disks between the controller and the volume:
//
//	array ── read cache ── write log ── raid.Volume
//
// The read cache keeps what is read again. The write log, in write-back mode, answers writes
// and drains them to the members later. Both are in packages below this one, which ties them
// to an array: the members carry a mark, each cache disk carries a header, and a disk is
// believed only while the two agree. Every start and every clean stop moves both to a new
// epoch, so a disk that missed one, or a copy of it from before, is known to be stale.
// A Switch goes from one Cache to the next while the volume serves.
//
// Traps: all I/O must go through the Cache, since the volume lacks what the log holds. That
// includes asking for holes. And the caller must never have two changes of one block in
// flight, which array.Array sees to.
package cachedisk
