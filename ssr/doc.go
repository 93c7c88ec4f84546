// Package ssr finds the sequential streams in interleaved reads, and decides how
// far to read ahead of each. It sees addresses only and does no I/O.
//
// A read that belongs to no stream leaves its address in the tracking cache, a
// FIFO. A later read that adjoins it starts a stream. Addresses are volume
// offsets, in which stripe order is plain order: the rest of a stripe unit, the
// next column of the row and the first column of the next row all begin where the
// earlier read ended, whichever mirror served it.
//
//	        run                 depth
//	|----------------->|==========|........|
//	start           position    ahead    position+depth
//
// The gap between ahead and position+depth is prefetched once it is a third of the
// depth, so that disks get few and long extents. A stream wants more depth when
// its prefetches arrive late. It gets no more than runs of its length have earned,
// and no more than its share of the cache.
//
// On disks that seek, a stream that has to wait for them is instead fetched in long
// extents, one at a time. Their length is the one that costs the disks least, given
// what a seek costs and how long recent runs lasted: see Read.SeekBytes. The rest of
// an extent is called off when its stream falls silent: see Recogniser.Arrived.
//
// Show the Recogniser every read of a volume in arrival order, from all
// connections. A read costs a constant number of map operations.
package ssr
