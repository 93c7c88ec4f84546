// Package diskmodel has disks that take time but keep no data.
//
// A Disk has one head. Serving a request costs the move to its offset plus the
// transfer, and the disk does nothing else meanwhile. Latency is then added
// without occupying the disk. Of the waiting requests the disk takes the one it
// reaches soonest. It turns to the oldest when none is near, and at least once in
// the time of 25 seeks. When it must seek, it goes to the start of a run of waiting
// requests, in whatever order they came, as a real disk sorts its queue.
//
// A HardDisk is closer to a real one. It has a seek curve, rotation, zones, read-ahead,
// and a write cache that makes flushes dear.
//
// Buffers are never touched. Both are meant for clock.Virtual and, unlike other
// devices, are for one goroutine only. Live runs either in real time.
package diskmodel
