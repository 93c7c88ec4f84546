package mirror

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
)

// Remnant is what one disk holds of a block, whatever its checksum says.
type Remnant struct {
	Disk string
	Slot int
	// Outdated is set if the disk may have missed a write to the block.
	Outdated bool
	// Data is nil if Err is set.
	Data []byte
	Err  error
}

// Salvage reads one block from every copy and former member. It writes nothing.
func (m *Mirror) Salvage(offset int64) (remnants []Remnant) {
	defer m.ranges.unlock(m.ranges.lock(offset, blockdev.BlockBytes))
	w := &window{mirror: m, scratch: new(scratch), offset: offset, length: blockdev.BlockBytes}
	w.open()
	defer w.close()
	w.ask(func(int, *replica) bool { return true })
	w.gather()
	for i := range w.replicas {
		r := &w.replicas[i]
		outdated := !r.current() || r.Lost.Overlaps(offset, blockdev.BlockBytes) || r.State != membership.Active
		remnants = append(remnants, Remnant{r.Name, r.Slot, outdated, slices.Clone(r.block(0)), r.err})
	}
	donors{w}.each(func(d *inspect.Disk) bool {
		data, err := donors{w}.read(d, offset)
		remnants = append(remnants, Remnant{d.Name, d.Slot, true, data, err})
		return true
	})
	for i, r := range remnants {
		if isTombstone(r.Data, offset) {
			remnants[i].Data, remnants[i].Err = nil, errNeverCopied
		}
	}
	return remnants
}
