package checksum

import "encoding/binary"

const anchorMagic = "ssrdSUMS"

// anchor is the first sector of the log's place. It says which pages must be there, so that the loss
// of any is noticed. Good data would otherwise be judged by the older sums in the table.
type anchor struct {
	Version version
	// Token is in the pages from Settled on. Those may or may not have been written.
	Token uint64
	// The pages [Tail, Settled) have been read back, and have Hash.
	Tail, Settled int64
	Hash          uint64
	// MayHaveLost is false if the table records no lost block.
	MayHaveLost bool
	// Outdated is set from the loss of a log, or the making of the first, until no region is stale.
	Outdated bool
}

func (a anchor) encode(raw []byte) {
	_, _ = binary.Encode(raw[copy(raw, anchorMagic):], le, a) // it fits
	sealSector(raw)
}

func decodeAnchor(raw []byte) (a anchor, ok bool) {
	_, _ = binary.Decode(raw[len(anchorMagic):], le, &a) // it is long enough
	return a, string(raw[:len(anchorMagic)]) == anchorMagic && isSealed(raw) && a.Tail >= 0 && a.Settled >= a.Tail
}
