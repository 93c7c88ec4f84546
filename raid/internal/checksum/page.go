package checksum

import (
	"encoding/binary"
	"hash/crc32"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/superblock"
)

// A sector is never torn, so each checks itself. Its sums are followed by its position, a
// version, the salt of the table, the sums' flags, and a CRC.
const (
	sectorBytes   = 512
	pageBytes     = superblock.TablePageBytes
	pageSectors   = pageBytes / sectorBytes
	pageBlocks    = superblock.TablePageSpanBytes / blockdev.BlockBytes
	sectorBlocks  = pageBlocks / pageSectors
	groupBlocks   = 16
	pageGroups    = pageBlocks / groupBlocks
	flagsPerByte  = 4
	positionField = 4 * sectorBlocks
	versionField  = positionField + 8
	saltField     = versionField + 16
	flagsField    = saltField + 8
	crcField      = flagsField + sectorBlocks/flagsPerByte

	// GroupBytes is what one summary covers.
	GroupBytes = groupBlocks * blockdev.BlockBytes
)

var le = binary.LittleEndian

func sealSector(sector []byte) {
	le.PutUint32(sector[crcField:], crc32.Checksum(sector[:crcField], castagnoli))
}

func isSealed(sector []byte) bool {
	return le.Uint32(sector[crcField:]) == crc32.Checksum(sector[:crcField], castagnoli)
}

func sectorOf(raw []byte, index int) []byte { return raw[index*sectorBytes:][:sectorBytes] }

// version orders the contents that a sector has had: by run, and then within the run.
type version struct{ Generation, Count uint64 }

func (v version) after(other version) bool {
	return v.Generation > other.Generation || v.Generation == other.Generation && v.Count > other.Count
}

// page is a decoded page of the table.
type page [pageSectors]sector

// sector is all zero, which reads as Unknown, if no valid copy of it was found.
type sector struct {
	version version
	values  [sectorBlocks]uint32
	flags   [sectorBlocks / flagsPerByte]byte
}

func (p *page) at(index int) Sum {
	s, i := &p[index/sectorBlocks], index%sectorBlocks
	return max(Sum(s.values[i]), Unknown) | Sum(s.flags[i/flagsPerByte]>>(i%flagsPerByte*2)&3)<<flagShift
}

// set gives a sector that it changes a new version.
func (p *page) set(index int, sum Sum, next version) {
	if p.at(index) == sum {
		return
	}
	s, i := &p[index/sectorBlocks], index%sectorBlocks
	flags, shift := &s.flags[i/flagsPerByte], i%flagsPerByte*2
	s.version, s.values[i], *flags = next, uint32(sum), *flags&^(3<<shift)|byte(sum>>flagShift)<<shift
}

// merge takes from one member's copy each sector that is valid, and newer than ours.
func (p *page) merge(raw []byte, number int64, salt uint64) {
	for i := range p {
		s, raw := &p[i], sectorOf(raw, i)
		found := version{le.Uint64(raw[versionField:]), le.Uint64(raw[versionField+8:])}
		if !found.after(s.version) || le.Uint64(raw[saltField:]) != salt ||
			le.Uint64(raw[positionField:]) != uint64(number*pageSectors)+uint64(i) || !isSealed(raw) {
			continue
		}
		s.version = found
		copy(s.flags[:], raw[flagsField:])
		for j := range s.values {
			s.values[j] = le.Uint32(raw[4*j:])
		}
	}
}

func (p *page) encode(raw []byte, number int64, salt uint64) {
	for i := range p {
		s, raw := &p[i], sectorOf(raw, i)
		for j, value := range &s.values {
			le.PutUint32(raw[4*j:], max(value, uint32(Unknown)))
		}
		le.PutUint64(raw[positionField:], uint64(number*pageSectors)+uint64(i))
		le.PutUint64(raw[versionField:], s.version.Generation)
		le.PutUint64(raw[versionField+8:], s.version.Count)
		le.PutUint64(raw[saltField:], salt)
		copy(raw[flagsField:], s.flags[:])
		sealSector(raw)
	}
}

// keepNewer takes the sectors that are newer in another copy of the page.
func (p *page) keepNewer(other *page) {
	for i := range p {
		if other[i].version.after(p[i].version) {
			p[i] = other[i]
		}
	}
}

// validSectors counts the sectors of which a valid copy was found.
func (p *page) validSectors() (count int) {
	for i := range p {
		if p[i].version != (version{}) {
			count++
		}
	}
	return count
}

// stamp tells one version of a whole page from the others.
type stamp uint32

// noStamp is that of a page that lacks a sector.
const noStamp stamp = 0

func (p *page) stamp() stamp {
	if p.validSectors() < pageSectors {
		return noStamp
	}
	const prime = 0x9e3779b97f4a7c15
	var mixed uint64
	for i := range p {
		mixed = ((mixed^p[i].version.Generation)*prime ^ p[i].version.Count) * prime
		mixed ^= mixed >> 32
	}
	return max(stamp(mixed), 1)
}
