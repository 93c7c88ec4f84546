package checksum

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"time"

	"ssrd/raid/internal/superblock"
)

const (
	hardDiskSeek = 8 * time.Millisecond
	// A disk that takes longer than seekingDisk for a scattered read gets summaries.
	seekingDisk = 2 * time.Millisecond
	seekProbes  = 7
)

// Count reads the whole table in the background, to learn what it holds, and mends the pages in
// which the members differ. It keeps the pages if they all fit in the cache, and otherwise
// summaries if the disks seek. After an error it can be called again, and goes on.
func (t *Table) Count(goOn func() bool) error {
	pages := t.store.pages()
	fits := pages <= int64(t.config.CachePages)
	t.mu.Lock()
	first, measured := t.index.counted, t.measured
	t.mu.Unlock()
	if !fits && !measured {
		t.measureSeek(pages)
	}
	err := t.store.eachBatch(first, pages, goOn, func(numbers []int64, hole bool) error {
		unequal, err := t.countBatch(numbers, hole, fits)
		if len(unequal) > 0 && !t.config.ReadOnly {
			_ = t.store.sync(unequal) // a scrub tries again
		}
		return err
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mayHideLost = t.mayHideLost && err != nil
	return err
}

func (t *Table) countBatch(numbers []int64, hole, cache bool) (unequal []int64, err error) {
	defer t.store.turn.take()()
	var images []*image
	var found []*page
	if drives, active := t.config.Members(); !hole {
		if images, found, err = t.store.readAll(numbers, drives[:active], active, true); err != nil {
			return nil, err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.index.counted = max(t.index.counted, numbers[len(numbers)-1]+1)
	for i, p := range found {
		number, unread := numbers[i], anyUnread(images, i)
		differ := slices.ContainsFunc(images, func(m *image) bool { return !bytes.Equal(m.page(i), images[0].page(i)) })
		if remembered := t.remembered(number); remembered != nil {
			p.keepNewer(remembered)
		}
		if p.validSectors() > 0 && (unread || differ) {
			unequal = append(unequal, number)
		}
		// A page with a stamp has been noted, and what was read now can only be worse.
		if t.index.entry(number).stamp != noStamp {
			continue
		}
		if t.index.note(number, p, unread); !unread && cache && p.validSectors() > 0 || t.cache.Contains(number) {
			t.cache.Add(number, p)
		}
	}
	return unequal, nil
}

// measureSeek times a few scattered reads, since many disks are wrong about being rotational.
func (t *Table) measureSeek(pages int64) {
	drives, _ := t.config.Members()
	var times [seekProbes]time.Duration
	for i, offset := range probeOffsets(pages, t.config.Generation) {
		// Each member is asked, or the only one to have been seen seeking would pass for a slow one.
		began := time.Now()
		if times[i] = hardDiskSeek; readEach(drives, offset, []int64{0}, false)[0].errs[0] == nil {
			times[i] = time.Since(began)
		}
	}
	slices.Sort(times[:])
	t.mu.Lock()
	defer t.mu.Unlock()
	// The second shortest is neither a lucky hit in the disk's cache, nor a wait for others.
	if t.seekTime, t.measured = times[1], true; t.seekTime >= seekingDisk || t.config.AlwaysSummarise {
		t.index.summaryRoomBytes = t.config.SummaryBytes
	}
}

// probeOffsets run backwards over the data, so that no read-ahead reaches them. Each start has its
// own, since a disk still has the last one's in its cache and would pass for an SSD.
func probeOffsets(pages int64, generation uint64) (offsets [seekProbes]int64) {
	random, stepPages := rand.New(rand.NewPCG(generation, 0)), max(pages/seekProbes, 1)
	for i := range offsets {
		page := (pages-1)*int64(seekProbes-1-i)/seekProbes + random.Int64N(stepPages)
		offsets[i] = superblock.DataOffset + page*superblock.TablePageSpanBytes
	}
	return offsets
}
