package checksum

import (
	"crypto/rand"
	"slices"

	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/blockdev"
)

// A sector of the log has its number, the token of the run, the length of its records, those, and a
// CRC. A record is a word with its first block, count, flags and kind, and then one value or many.
const (
	logTokenField   = 8
	logLengthField  = 16
	logRecordsField = 20
	logRecordsBytes = crcField - logRecordsField

	recordWordBytes  = 8
	recordCountShift = 48
	maxRecordBlocks  = 1 << 13
	recordFlagsShift = 61
	recordIsFill     = 1 << 63
)

// record gives new sums to a run of blocks: one each, or else fill to all.
type record struct {
	offset int64
	blocks int
	sums   []Sum
	fill   Sum
}

func (r record) at(index int) Sum {
	if r.sums == nil {
		return r.fill
	}
	return r.sums[index]
}

// log is what the disks should hold of the log, from its tail on. It does no I/O. Pages are
// numbered for ever, and only the last one still changes.
type log struct {
	token uint64
	tail  int64
	pages [][]byte
	// sector is the one in the last page that takes the next record, or pageSectors once that is closed.
	sector int
	// appended counts records.
	appended uint64
}

func newLog() *log {
	var token [8]byte
	_, _ = rand.Read(token[:]) // never fails
	return &log{token: le.Uint64(token[:]), sector: pageSectors}
}

// head is the number that the next page will have.
func (l *log) head() int64 { return l.tail + int64(len(l.pages)) }

func (l *log) append(r record) {
	l.appended++
	for done := 0; done < r.blocks; {
		sector, first := l.sectorWithRoom(), r.at(done)
		used := int(le.Uint16(sector[logLengthField:]))
		out := sector[logRecordsField+used : crcField]
		word, count, values := uint64(recordIsFill), min(r.blocks-done, maxRecordBlocks), 1
		if r.sums != nil {
			// A record has one set of flags. The XXH3 flag means nothing on Zeros, which are common.
			count = min(count, (len(out)-recordWordBytes)/4)
			if first == Zeros {
				first |= xxh3Flag
			}
			if other := slices.IndexFunc(r.sums[done:done+count], func(s Sum) bool { return s != flagged(uint32(s), first) }); other >= 0 {
				count = other
			}
			word, values = 0, count
		}
		le.PutUint64(out, word|uint64(first>>flagShift)<<recordFlagsShift|uint64(count-1)<<recordCountShift|uint64(r.offset/blockdev.BlockBytes+int64(done)))
		for i := range values {
			le.PutUint32(out[recordWordBytes+4*i:], uint32(r.at(done+i)))
		}
		le.PutUint16(sector[logLengthField:], uint16(used+recordWordBytes+4*values))
		done += count
	}
}

// flagged gives a value the flags of another sum.
func flagged(value uint32, like Sum) Sum {
	if Sum(value) == Zeros {
		like &^= xxh3Flag
	}
	return Sum(value) | like&(xxh3Flag|lostFlag)
}

func (l *log) sectorWithRoom() []byte {
	if l.sector < pageSectors {
		sector := sectorOf(l.pages[len(l.pages)-1], l.sector)
		if int(le.Uint16(sector[logLengthField:]))+recordWordBytes+4 <= logRecordsBytes {
			return sector
		}
		l.sector++
	}
	if l.sector == pageSectors {
		l.pages, l.sector = append(l.pages, make([]byte, pageBytes)), 0
	}
	sector := sectorOf(l.pages[len(l.pages)-1], l.sector)
	le.PutUint64(sector, uint64(l.head()-1)*pageSectors+uint64(l.sector))
	le.PutUint64(sector[logTokenField:], l.token)
	return sector
}

// closePage sends later records to a new page, and returns its number.
func (l *log) closePage() int64 {
	l.sector = pageSectors
	return l.head()
}

// dropBefore follows the writing of all that some pages hold to the table.
func (l *log) dropBefore(number int64) {
	if number > l.tail {
		l.pages, l.tail = slices.Clone(l.pages[number-l.tail:]), number
	}
}

// snapshot returns the pages from one on. They do not change any more.
func (l *log) snapshot(first int64) [][]byte {
	pages := slices.Clone(l.pages[first-l.tail:])
	if last := len(pages) - 1; last >= 0 && l.sector < pageSectors {
		pages[last] = slices.Clone(pages[last])
	}
	return pages
}

// encodeLogPage gives each sector that is in use its CRC.
func encodeLogPage(raw, page []byte) {
	copy(raw, page)
	for i := range pageSectors {
		if sector := sectorOf(raw, i); le.Uint16(sector[logLengthField:]) > 0 {
			sealSector(sector)
		}
	}
}

// hashLogPage leaves out the CRCs, which memory does not have. Those of a log's pages are added up.
func hashLogPage(page []byte) (sum uint64) {
	for i := range pageSectors {
		sum += xxh3.Hash(sectorOf(page, i)[:crcField])
	}
	return sum
}

// isLogSector reports whether a sector is whole, and belongs at a place in the log.
func isLogSector(sector []byte, page int64, index int) bool {
	return le.Uint64(sector) == uint64(page)*pageSectors+uint64(index) && le.Uint16(sector[logLengthField:]) <= logRecordsBytes && isSealed(sector)
}

// eachRecord gives those of a page in their order.
func eachRecord(page []byte, take func(record)) {
	for i := range pageSectors {
		sector := sectorOf(page, i)
		for rest := sector[logRecordsField:][:le.Uint16(sector[logLengthField:])]; len(rest) >= recordWordBytes+4; {
			word, flags := le.Uint64(rest), Sum(le.Uint64(rest)>>recordFlagsShift)<<flagShift
			r := record{offset: int64(word%(1<<recordCountShift)) * blockdev.BlockBytes, blocks: int(word>>recordCountShift%maxRecordBlocks) + 1}
			if rest = rest[recordWordBytes:]; word&recordIsFill != 0 {
				r.fill, rest = flagged(le.Uint32(rest), flags), rest[4:]
			} else {
				for r.blocks = min(r.blocks, len(rest)/4); len(r.sums) < r.blocks; rest = rest[4:] {
					r.sums = append(r.sums, flagged(le.Uint32(rest), flags))
				}
			}
			take(r)
		}
	}
}
