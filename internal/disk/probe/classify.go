package probe

import (
	"errors"
	"math"
	"slices"

	"ssrd/internal/disk/blockdev"
)

// The first bytes of ssrd's own metadata.
const (
	MemberMagic = "ssrdRAID"
	CacheMagic  = "ssrdCACH"
)

// CacheHeaderOffsets are those of the two copies of a cache disk's header.
var CacheHeaderOffsets = [2]int64{4096, 8192}

// ErrCacheDisk is wrapped by the refusal to treat a cache disk as a member.
var ErrCacheDisk = errors.New("an ssrd cache disk")

// Kind says whose a disk is.
type Kind uint8

// The kinds of disk. Only Foreign may be overwritten by force.
const (
	Blank Kind = iota
	Foreign
	// Member has the label or a superblock of one, valid or not.
	Member
	// CacheDisk has the label or a header of one, valid or not.
	CacheDisk
)

// Content is what is on a disk.
type Content struct {
	Kind Kind
	// Description is a phrase such as "an ext4 file system". It is "" for a blank disk.
	Description string
	// OnlyAtEnd is set for a Foreign disk that is a cache disk but for its last MiB.
	OnlyAtEnd bool
}

// Classify reads both ends of a disk. What another tool has written over ssrd's metadata
// makes the disk Foreign. Whether a disk is in use is found out by opening it: see package member.
func Classify(device blockdev.Device) (Content, error) {
	disk, err := readEdges(device)
	if err != nil {
		return Content{}, err
	}
	description := disk.content()
	overwritten := disk.signatureBesideLabel() != ""
	startsAsCacheDisk := disk.isCacheDisk() && edges{head: disk.head, sizeBytes: math.MaxInt64}.signatureBesideLabel() == ""
	switch {
	case description == "":
		return Content{}, nil
	// A new GPT would have come with its primary. So this is a copy of a cache disk, on a larger one that was used before.
	case startsAsCacheDisk && (!overwritten || description == gptBackup):
		return Content{Kind: CacheDisk, Description: ErrCacheDisk.Error()}, nil
	case !overwritten && disk.isMember():
		return Content{Kind: Member, Description: "a member of an ssrd array"}, nil
	}
	return Content{Foreign, description, startsAsCacheDisk}, nil
}

func (e edges) signatureBesideLabel() string {
	if len(e.head) < edgeBytes {
		e.head = append(slices.Clip(e.head), make([]byte, edgeBytes-len(e.head))...)
	}
	head := e.head
	e.head, e.tail = slices.Clone(head), slices.Clone(e.tail)
	EraseLabel(e.head, func(offset, length int64) []byte { return head[offset:][:length] })
	if e.tailOffset() == 0 { // the two ends are the same bytes
		copy(e.tail, e.head)
	}
	for _, sector := range []int{LabelBytes, blockdev.BlockBytes} {
		backup := e.tail[max(len(e.tail)-sector, 0):]
		if _, ours := decodeOurHeader(backup); ours {
			clear(backup)
		}
	}
	return e.signature()
}

func (e edges) isCacheDisk() bool {
	// A member's first bitmap lies at the second offset, and may hold any bytes.
	if e.has(MemberMagic, 0) || e.has(MemberMagic, CacheHeaderOffsets[0]) {
		return false
	}
	return e.has(cacheLabelStart, 0) || slices.ContainsFunc(CacheHeaderOffsets[:], func(offset int64) bool { return e.has(CacheMagic, offset) })
}

func (e edges) isMember() bool {
	const kib = 1024
	superblocks := []int64{0, 4 * kib, 20 * kib, 24 * kib, blockdev.RoundDown(e.sizeBytes) - 512*kib}
	return e.has(memberLabelStart, 0) || slices.ContainsFunc(superblocks, func(offset int64) bool { return e.has(MemberMagic, offset) })
}
