package ssr

import "time"

const (
	// maxStreams bounds the live streams, and again the stopped ones remembered.
	maxStreams = 8192
	zoneBytes  = 16 << 20
	noKey      = -1

	// A stream has stopped when it has been idle for the table's patience, or while
	// this many other reads came.
	patienceReads = 1 << 16
	minPatience   = 3 * time.Second
	maxPatience   = time.Minute
)

// streamTable finds streams by address, and orders them by their last read.
type streamTable struct {
	byEnd map[int64]*stream
	// byZone holds, of the streams that need it, the latest to enter each zone.
	byZone        map[int64]*stream
	live, stopped streamList
	claimBytes    int64 // of all live streams
	// patience grows with the time that streams wait for the disks. With many streams
	// on slow disks, each waits long for its turn.
	patience time.Duration
}

func newStreamTable() streamTable {
	return streamTable{byEnd: map[int64]*stream{}, byZone: map[int64]*stream{}, patience: minPatience}
}

// add returns a new live stream, in the place of the oldest stopped one if need be.
func (t *streamTable) add() *stream {
	s := t.stopped.oldest
	if t.stopped.count >= maxStreams {
		t.remove(s)
	} else {
		s = new(stream)
	}
	*s = stream{endKey: noKey, zoneKey: noKey}
	t.live.push(s)
	return s
}

func (t *streamTable) remove(s *stream) {
	t.listOf(s).remove(s)
	t.setClaim(s, 0)
	rekey(t.byEnd, s, &s.endKey, noKey)
	rekey(t.byZone, s, &s.zoneKey, noKey)
}

// touch makes s the newest live stream, whose last read ended at end.
func (t *streamTable) touch(s *stream, end int64) {
	t.listOf(s).remove(s)
	s.stopped = false
	t.live.push(s)
	rekey(t.byEnd, s, &s.endKey, end)
	if s.needsZone() {
		rekey(t.byZone, s, &s.zoneKey, s.position/zoneBytes)
	}
}

func (t *streamTable) stop(s *stream) {
	t.live.remove(s)
	s.stopped = true
	t.stopped.push(s)
	t.setClaim(s, 0)
	t.patience -= (t.patience - minPatience) / 256
}

func (t *streamTable) noteWait(wait time.Duration) {
	if wait <= t.patience {
		t.patience += max(min(3*wait, maxPatience)-t.patience, 0) / 16
	}
}

func (t *streamTable) setClaim(s *stream, claimBytes int64) {
	t.claimBytes += claimBytes - s.claimBytes
	s.claimBytes = claimBytes
}

// near returns a stream that accepts the read, from its zone or the two beside it.
func (t *streamTable) near(read Read, accepts func(*stream, Read) bool) *stream {
	zone := read.Offset / zoneBytes
	for _, candidate := range [...]int64{zone, zone - 1, zone + 1} {
		if s := t.byZone[candidate]; s != nil && accepts(s, read) {
			return s
		}
	}
	return nil
}

func (t *streamTable) listOf(s *stream) *streamList {
	if s.stopped {
		return &t.stopped
	}
	return &t.live
}

// rekey moves s to another key of index. A stream that was there loses its place.
func rekey(index map[int64]*stream, s *stream, key *int64, newKey int64) {
	if *key != newKey && *key != noKey && index[*key] == s {
		delete(index, *key)
	}
	if *key = newKey; newKey != noKey {
		index[newKey] = s
	}
}

type streamList struct {
	newest, oldest *stream
	count          int
}

func (l *streamList) push(s *stream) {
	s.newer, s.older = nil, l.newest
	if l.newest != nil {
		l.newest.newer = s
	} else {
		l.oldest = s
	}
	l.newest = s
	l.count++
}

func (l *streamList) remove(s *stream) {
	if s.newer != nil {
		s.newer.older = s.older
	} else {
		l.newest = s.older
	}
	if s.older != nil {
		s.older.newer = s.newer
	} else {
		l.oldest = s.newer
	}
	l.count--
}
