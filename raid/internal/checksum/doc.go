// Package checksum keeps a checksum for each 4 KiB block of a column, in a table that every
// copy of the column carries apart from its data. docs/format.md describes the bytes.
//
// New checksums wait in memory, and reach the table in long sorted laps, since each page costs a
// seek. Meanwhile a log holds them, which is cheap to append to ahead of each flush. Members of
// format 2 have no log. The caller keeps a bitmap of the regions whose checksums are in neither.
//
// A read finds its checksums in one of four places, in this order: among those that wait;
// in a cached page of the table; in a summary of 16 blocks, which is kept for disks that
// seek, so that a random read needs no second seek; or on the disks.
//
// Old data passes an old checksum. So a page is believed only as the newest of all active
// members, or because it is the very version that was found to be that.
package checksum
