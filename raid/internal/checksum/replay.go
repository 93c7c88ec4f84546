package checksum

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

// replayPages are read at a time. Most logs are shorter.
const replayPages = 16

// replay reads the log from the active members, and makes its sums wait again. It reports false,
// and takes none, if no member has the anchor or a page that the anchor speaks of. Of a log that is
// known to be empty, only the anchor is read.
func (s *logStore) replay(empty bool) (whole bool, err error) {
	t := s.table
	drives, active := t.config.Members()
	r := t.config.ringOf(t.store.place())
	newest, found, err := r.readAnchor(drives[:active])
	if !found || empty {
		t.mayHideLost = !found || newest.MayHaveLost || newest.Tail < newest.Settled
		t.outdated = !empty
		return empty, err
	}
	copies, err := r.readPages(drives[:active], newest)
	if err != nil {
		return false, err
	}
	pages, whole := choosePages(copies, newest)
	t.mu.Lock()
	defer t.mu.Unlock()
	if !whole {
		return false, nil
	}
	t.log.tail, t.log.pages, t.mayHideLost = newest.Tail, pages, newest.MayHaveLost
	t.outdated = newest.Outdated
	s.anchored, s.written = newest, t.log.head()
	columnBytes := t.store.place().ColumnBytes()
	for _, page := range pages {
		eachRecord(page, func(r record) {
			if r.offset+int64(r.blocks)*blockdev.BlockBytes <= columnBytes {
				t.waiting.add(r)
			}
		})
	}
	return true, nil
}

func (r ring) readAnchor(drives []*drive.Drive) (newest anchor, found bool, err error) {
	images := readEach(drives, r.offset, []int64{0}, false)
	for _, m := range images {
		if a, ok := decodeAnchor(m.raw); ok && m.errs[0] == nil && a.Settled-a.Tail <= r.pages && a.Version.after(newest.Version) {
			newest, found = a, true
		}
	}
	return newest, found, unanswered(images, 0)
}

// readPages returns each member's pages from the tail on, with zeros for the sectors that are no
// part of the log.
func (r ring) readPages(drives []*drive.Drive, a anchor) (copies [][][]byte, err error) {
	copies = make([][][]byte, len(drives))
	end := a.Settled
	for first := a.Tail; first <= end && first < a.Tail+r.pages; {
		count := min(max(a.Settled-first, replayPages), batchPages, a.Tail+r.pages-first)
		images := readEach(drives, r.offset, r.positions(first, first+count), false)
		for i := range int(count) {
			if err := unanswered(images, i); err != nil {
				return nil, err
			}
			for member, m := range images {
				page, used := a.sift(m.page(i), first, m.errs[i] == nil)
				if copies[member] = append(copies[member], page); used {
					end = max(end, first+1)
				}
			}
			first++
		}
	}
	for member := range copies {
		copies[member] = copies[member][:end-a.Tail]
	}
	return copies, nil
}

func (a anchor) sift(raw []byte, number int64, readable bool) (page []byte, used bool) {
	page = make([]byte, pageBytes)
	for i := range pageSectors {
		if sector := sectorOf(raw, i); readable && isLogSector(sector, number, i) && (number < a.Settled || le.Uint64(sector[logTokenField:]) == a.Token) {
			copy(sectorOf(page, i), sector[:crcField])
			used = true
		}
	}
	return page, used
}

// choosePages takes the fullest copy of each sector, since a sector only ever grows. Beyond the
// settled pages any of them will do: the caller's bitmap still covers their blocks.
func choosePages(copies [][][]byte, a anchor) (pages [][]byte, whole bool) {
	for number, first := range copies[0] {
		page := slices.Clone(first)
		for _, other := range copies[1:] {
			for i := range pageSectors {
				if ours, theirs := sectorOf(page, i), sectorOf(other[number], i); le.Uint16(theirs[logLengthField:]) > le.Uint16(ours[logLengthField:]) {
					copy(ours, theirs)
				}
			}
		}
		pages = append(pages, page)
	}
	// A member that has gone back in time may hold sectors of a run that was cut short.
	settled := int(a.Settled - a.Tail)
	for _, candidate := range append([][][]byte{pages}, copies...) {
		var hash uint64
		for _, page := range candidate[:settled] {
			hash += hashLogPage(page)
		}
		if hash == a.Hash {
			return slices.Concat(candidate[:settled], pages[settled:]), true
		}
	}
	return nil, false
}
