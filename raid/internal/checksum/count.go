package checksum

import (
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/superblock"
)

const (
	hardDiskSeek = 8 * time.Millisecond
	// A disk that takes longer than seekingDisk for a scattered read gets summaries.
	seekingDisk = 2 * time.Millisecond
	seekProbes  = 7
)

// Count reads the whole table in the background, to learn how much it covers and which
// pages are blank. It keeps the pages if they all fit in the cache, and otherwise
// summaries if the disks seek.
func (t *Table) Count(goOn func() bool) error {
	pages := t.store.extent.Load().pages
	fits := pages <= int64(t.config.CachePages)
	if !fits {
		t.measureSeek(pages)
	}
	return t.eachBatch(0, pages, goOn, func(numbers []int64, hole bool) error {
		defer t.store.takeTurn()()
		var images []*image
		var found []*page
		if drives, active := t.config.Members(); !hole {
			var err error
			if images, found, err = t.store.readAll(numbers, drives[:active], active); err != nil {
				return err
			}
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		for i, p := range found {
			if cached, ok := t.cache.Peek(numbers[i]); ok {
				t.index.note(numbers[i], cached)
				continue
			}
			if t.index.note(numbers[i], p); fits && p.validSectors() > 0 {
				t.cache.Add(numbers[i], p)
			}
			if p.validSectors() == 0 && slices.ContainsFunc(images, func(m *image) bool { return m.errs[i] != nil }) {
				t.index.noteUnread(numbers[i])
			}
		}
		t.index.counted = max(t.index.counted, numbers[len(numbers)-1]+1)
		return nil
	})
}

// measureSeek times a few scattered reads, since many disks are wrong about being rotational.
func (t *Table) measureSeek(pages int64) {
	drives, _ := t.config.Members()
	var times [seekProbes]time.Duration
	for i := range times {
		offset := superblock.DataOffset + (pages-1)*int64(seekProbes-1-i)/seekProbes*superblock.TablePageSpanBytes
		began, answer := time.Now(), blockdev.NewWaiter()
		drives[0].StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(blockdev.BlockBytes), offset, false, answer)
		if times[i] = hardDiskSeek; <-answer == nil {
			times[i] = time.Since(began)
		}
	}
	slices.Sort(times[:])
	t.mu.Lock()
	defer t.mu.Unlock()
	// The second shortest is neither a lucky hit in the disk's cache, nor a wait for others.
	if t.seekTime = times[1]; (t.seekTime >= seekingDisk || t.config.AlwaysSummarise) && !t.summarising {
		t.summarising, t.index.summaryRoomBytes = true, t.config.SummaryBytes
	}
}
