package superblock

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
)

// Found is what Read learnt of a disk.
type Found struct {
	// Superblock is the newest valid copy, and Offset is where that is.
	*Superblock
	Offset int64
	// Traces are what is left of a label. Label is zero unless all of it is intact.
	probe.Traces
	Label probe.Label
	// HeadLost is set if nothing at the start of the disk is ours any more.
	HeadLost bool
	// Overwritten is set if the first two blocks hold anything that is not ours.
	Overwritten bool
	// CopyDamaged is set unless two copies were valid, so that a newer one may have been missed.
	CopyDamaged bool
	// Strange is the first two blocks, with zeros for what is ours or cannot be read.
	Strange []byte
	// displaced is set if the other place of copy 1 has a superblock, valid or not.
	displaced bool
}

// reading gathers the copies on one disk.
type reading struct {
	Found
	device              blockdev.Device
	valid               int
	unreadable, invalid error
}

// Read finds a disk's newest valid superblock.
func Read(device blockdev.Device) (Found, error) {
	size := device.Info().SizeBytes
	if size < 2*Bytes {
		return Found{}, ErrNone
	}
	r := reading{Found: Found{Strange: blockdev.AlignedBuffer(2 * Bytes)}, device: device, invalid: ErrNone}
	for _, offset := range []int64{0, PrimaryOffset} {
		if err := r.readHead(offset); err != nil {
			return Found{}, err
		}
	}
	first := slices.Clone(r.Strange[:Bytes])
	r.eraseWhatIsOurs()
	r.Overwritten = !probe.IsZero(r.Strange)
	r.HeadLost = r.Superblock == nil && !r.Labelled && r.unreadable == nil
	displaced, err := r.readDisplaced()
	if err != nil {
		return Found{}, err
	}
	backups := []int64{tailBackupOffset(size), nearBackupOffset}
	if r.Superblock != nil && r.BackupOffset != 0 && !slices.Contains(backups, r.BackupOffset) {
		backups = append(backups, r.BackupOffset) // the disk has grown since
	}
	for _, offset := range backups {
		if offset >= nearBackupOffset && offset <= size-Bytes {
			r.readBackup(offset)
		}
	}
	// One that is older was left behind when the label gave its place back.
	if displaced != nil && displaced.Generation+1 >= r.Generation {
		r.valid++
	}
	switch r.CopyDamaged = r.valid < 2; {
	case r.unreadable != nil && (r.Superblock == nil || r.Unfinished()):
		// The unreadable copy may be the one that says the disk is in use.
		return Found{}, r.unreadable
	case r.Superblock == nil && r.Labelled:
		return Found{}, fmt.Errorf("%w: no copy of the superblock is left", ErrDamaged)
	case r.Superblock == nil:
		return Found{}, r.invalid
	}
	r.Label = r.intactLabel(first)
	return r.Found, nil
}

// readBlock tries twice, since a member whose newer copy is missed looks like an old copy of
// itself, and is overwritten in full.
func (r *reading) readBlock(block []byte, offset int64) error {
	if blockdev.ReadAt(r.device, block, offset) == nil {
		return nil
	}
	return blockdev.ReadAt(r.device, block, offset)
}

// readHead fails only for a newer format.
func (r *reading) readHead(offset int64) error {
	block := r.Strange[offset:][:Bytes]
	if err := r.readBlock(block, offset); err != nil {
		clear(block)
		r.unreadable = fmt.Errorf("read superblock: %w", err)
		return nil
	}
	s, err := Decode(block)
	switch {
	case probe.HasVersionNotice(block):
	case errors.Is(err, ErrNewer):
		return err
	case errors.Is(err, ErrDamaged):
		r.invalid = err
	case err == nil && (offset != 0 || s.Format <= 1):
		r.take(s, offset)
	}
	return nil
}

func (r *reading) eraseWhatIsOurs() {
	r.Traces = probe.EraseLabel(r.Strange, r.bytesAt)
	for block := range slices.Chunk(r.Strange, Bytes) {
		if bytes.HasPrefix(block, []byte(magic)) && !probe.HasBootMark(block) {
			clear(block)
		}
	}
}

// readDisplaced looks at the other place of copy 1. It returns what is there, uncounted, unless the
// usual place has a copy too. It fails only for a newer format.
func (r *reading) readDisplaced() (*Superblock, error) {
	if r.device.Info().SizeBytes < DataOffset {
		return nil, nil
	}
	block := blockdev.AlignedBuffer(Bytes)
	if err := r.readBlock(block, displacedOffset); err != nil {
		r.unreadable = fmt.Errorf("read superblock: %w", err)
		return nil, nil
	}
	s, err := Decode(block)
	r.displaced = !errors.Is(err, ErrNone)
	hasUsual := r.Superblock != nil && !r.IsClaim()
	switch {
	case errors.Is(err, ErrNewer):
		return nil, err
	case s == nil || s.Format < 3 || hasUsual && (r.Member != s.Member || r.Generation >= s.Generation):
		return nil, nil
	}
	if r.Superblock, r.Offset = s, displacedOffset; hasUsual {
		return nil, nil
	}
	return s, nil
}

// readBackup is wary, since on some members the place holds data.
func (r *reading) readBackup(offset int64) {
	block := blockdev.AlignedBuffer(Bytes)
	if err := r.readBlock(block, offset); err != nil {
		r.unreadable = fmt.Errorf("read superblock: %w", err)
		return
	}
	s, err := Decode(block)
	if err == nil && s.BackupOffset == offset && (r.Superblock == nil || r.Member == s.Member) {
		r.take(s, offset)
	}
}

func (r *reading) take(s *Superblock, offset int64) {
	if r.valid++; r.Superblock == nil || s.Generation > r.Generation {
		r.Superblock, r.Offset = s, offset
	}
}

// MayHaveStored allows for a newer copy that can no longer be read.
func (f Found) MayHaveStored(generation uint64) bool {
	return generation <= f.Generation || f.CopyDamaged && generation == f.Generation+1
}

// NextOffset is where the next superblock goes, so that a torn write loses nothing: over
// the older copy, but first of all to a backup whose place is new. It has yet to pass through Beside.
func (f Found) NextOffset(backupOffset int64) int64 {
	if f.Offset == PrimaryOffset || f.Offset == displacedOffset || !f.IsClaim() && f.BackupOffset != backupOffset && backupOffset != 0 && !f.CopyDamaged {
		return backupOffset
	}
	return PrimaryOffset
}

// Unfinished reports whether the superblock dates from before its array first
// served. Creation goes on until both copies are past generation 1.
func (s *Superblock) Unfinished() bool { return s.Generation <= 1 }

// Claim marks a disk as ours and empties the rest of its first MiB. Whenever power
// is lost, the disk is either as it was or recognised as holding nothing. It also empties
// the last MiB, where our backup is, and where GPT and md keep metadata.
func Claim(device blockdev.Device) error {
	block := blockdev.AlignedBuffer(Bytes)
	(&Superblock{}).Encode(block)
	err := blockdev.Do(device, blockdev.Request{Op: blockdev.OpWrite, FUA: true, Length: Bytes, Buffers: [][]byte{block}})
	if err != nil {
		return err
	}
	// Copy 1 would outrank the claim, so it goes before anything that it describes.
	size := device.Info().SizeBytes
	for _, offset := range []int64{PrimaryOffset, displacedOffset} {
		if err := zero(device, offset, min(Bytes, size-offset)); err != nil {
			return err
		}
	}
	if err := zero(device, BitmapOffset, min(DataOffset, size)-BitmapOffset); err != nil {
		return err
	}
	return zero(device, max(size-TailBytes, DataOffset), min(TailBytes, size-DataOffset))
}

// Erase leaves a disk blank.
func Erase(device blockdev.Device) error {
	if err := Claim(device); err != nil {
		return err
	}
	return zero(device, 0, Bytes)
}

func zero(device blockdev.Device, offset, length int64) error {
	if length <= 0 {
		return nil
	}
	return blockdev.Do(device, blockdev.Request{Op: blockdev.OpZero, FUA: true, Offset: offset, Length: length})
}
