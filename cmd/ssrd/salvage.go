package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

func newSalvageCommand() *cobra.Command {
	var server serverChoice
	var folder string
	length := bytesize.Flag(blockdev.BlockBytes)
	command := &cobra.Command{
		Use:   "salvage OFFSET",
		Short: "Fetch the unverified bytes of lost blocks",
		Long: `Salvage saves what each disk holds at an offset of the volume, whatever the
checksums say. A block with one wrong bit gives I/O errors, though the rest of it
may be worth having. OFFSET is one that ssrd status lists as lost.

It makes a file for each disk, former members included, and changes nothing in the
array. Blocks that a disk cannot read are left as zeros.`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var offset bytesize.Flag
			if err := offset.Set(args[0]); err != nil {
				return fmt.Errorf("OFFSET: %w", err)
			}
			if length <= 0 {
				return errors.New("--length cannot be 0")
			}
			client, err := server.client(cmd.Context())
			if err != nil {
				return err
			}
			s := salvage{folder: folder, start: blockdev.RoundDown(int64(offset)), end: blockdev.RoundUp(int64(offset) + int64(length))}
			defer func() { err = errors.Join(err, s.finish(cmd.OutOrStdout())) }()
			for at := s.start; at < s.end && err == nil; at += blockdev.BlockBytes {
				var remnants []raid.Remnant
				if remnants, err = client.Salvage(cmd.Context(), at); err == nil {
					err = s.save(at, remnants)
				}
			}
			return err
		},
	}
	command.Flags().Var(&length, "length", "how much to fetch")
	command.Flags().StringVar(&folder, "output", ".", "folder for the files")
	server.addFlag(command)
	return command
}

// salvage is the files of a range of whole blocks. Each starts at the range's first byte.
type salvage struct {
	folder     string
	start, end int64
	files      []*salvageFile
}

type salvageFile struct {
	*os.File
	disk                         string
	slot                         int
	readBlocks, unreadableBlocks int
	outdated                     bool
}

func (s *salvage) save(offset int64, remnants []raid.Remnant) error {
	for _, r := range remnants {
		f, err := s.fileFor(r)
		if err != nil {
			return err
		}
		if r.Problem != "" {
			f.unreadableBlocks++
			continue
		}
		if _, err := f.WriteAt(r.Data, offset-s.start); err != nil {
			return err
		}
		f.readBlocks, f.outdated = f.readBlocks+1, f.outdated || r.Outdated
	}
	return nil
}

func (s *salvage) fileFor(r raid.Remnant) (*salvageFile, error) {
	if index := slices.IndexFunc(s.files, func(f *salvageFile) bool { return f.disk == r.Disk }); index >= 0 {
		return s.files[index], nil
	}
	path := filepath.Join(s.folder, fmt.Sprintf("salvage-%d-%d.bin", s.start, len(s.files)+1))
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another folder with --output", err)
	}
	f := &salvageFile{File: file, disk: r.Disk, slot: r.Slot}
	s.files = append(s.files, f)
	return f, f.Truncate(s.end - s.start)
}

func (s *salvage) finish(output io.Writer) (err error) {
	for _, f := range s.files {
		line := fmt.Sprintf("%s: %d bytes from %s (slot %d)", f.Name(), f.readBlocks*blockdev.BlockBytes, f.disk, f.slot)
		if f.unreadableBlocks > 0 {
			line += fmt.Sprintf("; %d could not be read, and are zeros", f.unreadableBlocks*blockdev.BlockBytes)
		}
		if f.outdated {
			line += "; the disk may have missed writes there"
		}
		fmt.Fprintln(output, printable.Text(line))
		err = errors.Join(err, f.Sync(), f.Close())
	}
	if len(s.files) > 0 {
		fmt.Fprintln(output, "No checksum vouches for these bytes. The array has not been changed.")
	}
	return err
}
