package raid

import (
	"bytes"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/superblock"
)

func (r *rig) wantNotes(want []byte) {
	r.Helper()
	if got, err := r.volume.Notebook().Read(); err != nil || !bytes.Equal(got, want) {
		r.Errorf("the notes have %d bytes, want %d: %v", len(got), len(want), err)
	}
}

func TestNotesOutlastARestartAndMakeNoMemberLookReused(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.wantNotes(nil)
		older, newer := r.noise(superblock.MaxNotesBytes), r.noise(superblock.MaxNotesBytes)
		r.must(r.volume.Notebook().Write(older, false))
		r.must(r.volume.Notebook().Write(newer, true))
		if r.volume.Notebook().Write(append(newer, 0), false) == nil {
			r.Error("notes that are too long were taken")
		}
		r.restartOn("a", "b")
		r.wantNotes(newer)
		r.converge()

		r.close()
		r.disks["a"].Poke([]byte("torn"), superblock.NotesOffset+block)
		r.open()
		r.wantNotes(newer)
		r.close()
		r.disks["b"].Poke([]byte("torn"), superblock.NotesOffset+block)
		r.open()
		r.wantNotes(older)
	})
}

func TestNotesThatALastMemberCannotTakeCostNoFlush(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.createAs(withChecksums)
		r.write(0, block)
		r.disks["a"].FailIf(errInjected, func(q *blockdev.Request) bool {
			return superblock.NotesOffset <= q.Offset && q.Offset < superblock.NotesOffset+superblock.NotesAreaBytes
		})
		r.must(r.volume.Notebook().Write([]byte("first"), false))
		r.must(blockdev.Flush(r.volume))
		r.must(r.volume.Notebook().Write([]byte("second"), false))
		r.must(blockdev.Flush(r.volume))
		r.verify()
	})
}
