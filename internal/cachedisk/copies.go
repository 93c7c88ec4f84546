package cachedisk

import (
	"slices"
	"sync"

	"ssrd/internal/cachedisk/internal/writelog"
)

// logCopies are the disks that the write log rests on. As in a mirror, a disk in trouble leaves
// while another remains. The last never does, so it is waited for.
type logCopies struct {
	mu     sync.Mutex
	log    *writelog.Log // nil before the log is open, and once it is not to be waited for
	drives []*cacheDrive
}

// set takes a log's disks, of which some may have failed already.
func (l *logCopies) set(log *writelog.Log, holders []*disk) {
	l.mu.Lock()
	l.log, l.drives = log, nil
	for _, d := range holders {
		l.drives = append(l.drives, d.drive)
	}
	l.mu.Unlock()
	for _, d := range holders {
		if !d.writable() {
			l.dropUnlessLast(d.drive)
		}
	}
}

// end follows the end of the log, or of all patience with it.
func (l *logCopies) end() { l.set(nil, nil) }

func (l *logCopies) current() *writelog.Log {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.log
}

// dropUnlessLast decides in one step, so that of two disks that go away together, one is the last.
func (l *logCopies) dropUnlessLast(c *cacheDrive) (last bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.drives) == 1 {
		return l.drives[0] == c
	}
	l.drives = slices.DeleteFunc(l.drives, func(other *cacheDrive) bool { return other == c })
	return false
}
