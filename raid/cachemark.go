package raid

import (
	"errors"
	"fmt"

	"ssrd/internal/base/commalist"
	"ssrd/internal/disk/advice"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/superblock"
)

// ErrWriteLog refuses to use members whose newest data may be on cache disks.
var ErrWriteLog = errors.New("the array's cache disks may hold writes that its members lack")

// CacheMark is what the members record of their cache disks. The zero value means none.
type CacheMark struct {
	// Set identifies the cache disks.
	Set [16]byte
	// Epoch tells their current contents from older ones.
	Epoch uint64
	// LogTail is a position up to which the write log is known to have been drained.
	LogTail int64
	// Disks has bit i set if cache disk i is current.
	Disks uint8
	// Log is set while a write log may hold newer data than the members.
	Log bool
}

// CacheMetadata is a CacheMark as it is reported.
type CacheMetadata struct {
	SetUUID string `json:"set_uuid"`
	Epoch   uint64 `json:"epoch"`
	// Disks are the indexes of the cache disks that are current.
	Disks []int `json:"disks"`
	Log   bool  `json:"log"`
}

func cacheMetadataOf(mark superblock.CacheMark) *CacheMetadata {
	if mark == (superblock.CacheMark{}) {
		return nil
	}
	m := &CacheMetadata{SetUUID: superblock.UUID(mark.Set).String(), Epoch: mark.Epoch, Disks: []int{}, Log: mark.Log}
	for index := range 8 {
		if mark.Disks>>index&1 != 0 {
			m.Disks = append(m.Disks, index)
		}
	}
	return m
}

// ArrayID is the array's UUID, as Config.AdmitCache is given it.
func (v *Volume) ArrayID() [16]byte { return v.metadata.Account().Array }

// CacheMark returns the mark that the start found, or that SetCacheMark was last given.
func (v *Volume) CacheMark() CacheMark { return CacheMark(v.metadata.Account().Cache) }

// SetCacheMark returns once the mark is durable on every online member. It counts as a write
// to the volume, so members that are out are then out of date. If it fails for a member's
// error, the next start may find either mark, and the volume goes on trying to store the new one.
func (v *Volume) SetCacheMark(mark CacheMark) error {
	defer v.takeMarkTurn()()
	switch {
	case v.config.ReadOnly:
		return errReadOnly
	case v.closing.Load():
		return errClosed
	}
	v.metadata.Update(func(s *superblock.Superblock) { s.Cache = superblock.CacheMark(mark) })
	v.metadata.NoteWrite()
	if err := v.metadata.Commit(); err != nil {
		return fmt.Errorf("record the cache disks on the members: %w", err)
	}
	return nil
}

func (v *Volume) takeMarkTurn() (done func()) {
	v.markTurn <- struct{}{}
	return func() { <-v.markTurn }
}

// admitCache settles the mark with which a plan starts. A mark that nobody vouches for is
// dropped, since the cache disks will not see this run's writes.
func (c Config) admitCache(plan *assembly.Plan, how opening) error {
	switch {
	case c.AdmitCache != nil && !how.existing:
		return c.AdmitCache(plan.Array, CacheMark(plan.Cache))
	case !plan.Cache.Log:
		if !c.ReadOnly && !c.checking {
			plan.Cache = superblock.CacheMark{}
		}
		return nil
	case how.pick != "":
		return nil // the log cannot be drained before the array can start
	}
	command := advice.Ssrd("uncache", "--accept-loss", "--disks", commalist.Join(c.Disks))
	if len(c.Spares) > 0 {
		command = append(command, "--spares", commalist.Join(c.Spares))
	}
	if c.Degraded {
		command = append(command, "--degraded")
	}
	return advice.Refuse(fmt.Errorf("%w, since it last ran with --cache-mode writeback", ErrWriteLog),
		advice.Step{Purpose: "List them in --cache-disks, or give them to ssrd uncache, which writes their log to the members"},
		advice.Step{
			Purpose: "If they are gone for good", GivesUp: "the writes that only their log held",
			Command: command,
		})
}

// admitNewArray returns the UUID for an array that is about to be created.
func (c Config) admitNewArray() (superblock.UUID, error) {
	array := superblock.NewUUID()
	if c.AdmitCache == nil {
		return array, nil
	}
	return array, c.AdmitCache(array, CacheMark{})
}
