package checksum

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/superblock"
)

const (
	shelfPages = 256
	// pageSummaryBytes of memory summarise one page.
	pageSummaryBytes = 4 * pageGroups
	// maxListedRanges bounds the list of lost blocks for status. Their count has no limit.
	maxListedRanges = 1024
	// maxPinnedPages take 1 MiB.
	maxPinnedPages = 256
)

// index is what is remembered of every page that has been seen, as it is in the table.
type index struct {
	shelves map[int64]*shelf
	// pinned are pages with lost blocks, so that known damage stays an error if the table goes bad.
	pinned map[int64]*page
	// Pages below counted that have not been seen are blank.
	counted int64
	totals  Totals
	// summaryRoomBytes is how much more memory summaries may take.
	summaryRoomBytes int64
}

// Totals say what the table holds, as far as Count has got.
type Totals struct {
	// WeakBytes are those of CoveredBytes that have a CRC32C.
	CoveredBytes, WeakBytes, LostBytes int64
	// Lost lists the first ranges of LostBytes that were seen.
	Lost blockset.Set
}

type shelf struct {
	entries   [shelfPages]entry
	summaries *[shelfPages]*[pageGroups]summary
}

type entry struct {
	stamp stamp
	// These count blocks.
	covered, weak, lost uint16
	seen                bool
	// unread is set if some active member could not read the page, and so may have a newer one.
	unread bool
}

func (x *index) entry(number int64) entry {
	if s := x.shelves[number/shelfPages]; s != nil && s.entries[number%shelfPages].seen {
		return s.entries[number%shelfPages]
	}
	return entry{seen: number < x.counted}
}

// blank reports whether every sum of the page is known to be Unknown.
func (e entry) blank() bool { return e.settled() && e.covered == 0 }

// settled reports whether the entry is that of the newest version.
func (e entry) settled() bool { return e.seen && !e.unread }

// summaries returns those of a page, or nil.
func (x *index) summaries(number int64) *[pageGroups]summary {
	if s := x.shelves[number/shelfPages]; s != nil && s.summaries != nil {
		return s.summaries[number%shelfPages]
	}
	return nil
}

// unlessOutdated takes the newest that the members have of a page. If that is not the version
// which they are known to have had, it must judge nothing, and an empty page is returned.
func (x *index) unlessOutdated(number int64, p *page) *page {
	if known, found := x.entry(number).stamp, p.stamp(); known != noStamp && found != noStamp && found != known {
		return new(page)
	}
	return p
}

// unstamp precedes the writing of a page, during which the disks may hold either version.
func (x *index) unstamp(number int64) {
	if s := x.shelves[number/shelfPages]; s != nil {
		s.entries[number%shelfPages].stamp = noStamp
	}
}

func (x *index) note(number int64, p *page, unread bool) {
	before, s := x.entry(number), x.shelves[number/shelfPages]
	now := entry{stamp: p.stamp(), seen: true, unread: unread}
	if unread {
		now.stamp = noStamp
	}
	var sums [pageBlocks]Sum
	if p.validSectors() > 0 {
		for i := range sums {
			sums[i] = p.at(i)
			now.count(sums[i])
		}
	}
	if now == before && now.stamp == noStamp && now.blank() {
		return // so a thin volume needs few shelves
	}
	if s == nil {
		s = new(shelf)
		x.shelves[number/shelfPages] = s
	}
	s.entries[number%shelfPages] = now
	x.totals.CoveredBytes += (int64(now.covered) - int64(before.covered)) * blockdev.BlockBytes
	x.totals.WeakBytes += (int64(now.weak) - int64(before.weak)) * blockdev.BlockBytes
	x.totals.LostBytes += (int64(now.lost) - int64(before.lost)) * blockdev.BlockBytes
	if before.lost+now.lost > 0 {
		x.listLost(number*superblock.TablePageSpanBytes, &sums)
	}
	if delete(x.pinned, number); now.lost > 0 && now.stamp != noStamp && len(x.pinned) < maxPinnedPages {
		x.pinned[number] = p
	}
	x.summarise(s, number, &sums)
}

func (e *entry) count(sum Sum) {
	if sum != Unknown {
		e.covered++
	}
	if sum.Lost() {
		e.lost++
	} else if sum.Weak() {
		e.weak++
	}
}

func (x *index) listLost(offset int64, sums *[pageBlocks]Sum) {
	listed := x.totals.Lost.Without(offset, superblock.TablePageSpanBytes)
	for from, to := range blockset.Runs(pageBlocks, func(i int) bool { return sums[i].Lost() }) {
		if len(listed) < maxListedRanges {
			listed = listed.With(offset+int64(from)*blockdev.BlockBytes, int64(to-from)*blockdev.BlockBytes)
		}
	}
	x.totals.Lost = listed
}

// summarise spends no memory on a page without one whole group, so thinly spread data costs none.
func (x *index) summarise(s *shelf, number int64, sums *[pageBlocks]Sum) {
	kept := x.summaries(number)
	if kept == nil && x.summaryRoomBytes < pageSummaryBytes {
		return
	}
	var summaries [pageGroups]summary
	for group := range summaries {
		summaries[group] = summarise(sums[group*groupBlocks:][:groupBlocks])
	}
	if kept != nil {
		*kept = summaries
	} else if slices.ContainsFunc(summaries[:], summary.known) {
		if s.summaries == nil {
			s.summaries = new([shelfPages]*[pageGroups]summary)
		}
		s.summaries[number%shelfPages] = new(summaries)
		x.summaryRoomBytes -= pageSummaryBytes
	}
}

// pagesWithLost is in ascending order.
func (x *index) pagesWithLost() (numbers []int64) {
	for first, s := range x.shelves {
		for i, e := range &s.entries {
			if e.lost > 0 {
				numbers = append(numbers, first*shelfPages+int64(i))
			}
		}
	}
	slices.Sort(numbers)
	return numbers
}
