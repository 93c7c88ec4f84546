package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"strings"

	"ssrd/benchmarks/internal/fio"
)

const (
	// Each reader has its own files, with sizes spread evenly on a log scale.
	filesPerReader                  = 24
	smallestFileBytes, fileSizeSpan = 256 << 10, 1024
	fileBlockBytes                  = 4096
)

func fileName(reader, index int) string { return fmt.Sprintf("r%d-%d", reader, index) }

// fileJobs has each reader read its files whole, one after another. The guest's shell spells out their names.
func fileJobs(readers int) string {
	jobs := "--directory=/mnt --readonly --rw=read --bs=64k --file_service_type=sequential --openfiles=1 "
	for reader := range readers {
		jobs += fio.Logged("streams") + fmt.Sprintf("--filename=$(seq -s : -f r%d-%%g 0 %d) ", reader, filesPerReader-1)
	}
	return jobs
}

// makeFileSystem makes a sparse ext4 image. Writing the files would take a guest many
// minutes, so ext4's tools allocate them, and their extents are then marked as written.
func makeFileSystem(ctx context.Context, image string, readers int) error {
	mkfs := exec.CommandContext(ctx, "mkfs.ext4", "-q", "-b", fmt.Sprint(fileBlockBytes), "-N", "2048", "-G", "256",
		"-O", "^has_journal,^resize_inode,sparse_super2", "-E", "num_backup_sb=0", image, "24G")
	if output, err := mkfs.CombinedOutput(); err != nil {
		return fmt.Errorf("mkfs.ext4: %w: %s", err, output)
	}
	random := rand.New(rand.NewPCG(1, 1))
	var steps []string
	for reader := range readers {
		for index, rank := range random.Perm(filesPerReader) {
			const readBytes = 64 << 10
			share := (float64(rank) + random.Float64()) / filesPerReader
			size := int64(smallestFileBytes*math.Pow(fileSizeSpan, share)) / readBytes * readBytes
			steps = append(steps, fmt.Sprintf("write /dev/null %s\nsif %[1]s size %d\nfallocate %[1]s 0 %[3]d\ndump_extents -l %[1]s\n",
				fileName(reader, index), size, size/fileBlockBytes-1))
		}
	}
	// Files that are read one after the other must not lie side by side.
	random.Shuffle(len(steps), func(i, j int) { steps[i], steps[j] = steps[j], steps[i] })
	listing, err := debugfs(ctx, image, strings.Join(steps, ""))
	if err != nil {
		return err
	}
	extentLine := regexp.MustCompile(`(\d+) - +\d+ +(\d+) - +\d+ +(\d+) Uninit`)
	var mark, check strings.Builder
	for _, file := range strings.Split(listing, "dump_extents -l ")[1:] {
		name, _, _ := strings.Cut(file, "\n")
		fmt.Fprintf(&mark, "extent_open %s\nroot\n", name)
		for _, extent := range extentLine.FindAllStringSubmatch(file, -1) {
			fmt.Fprintf(&mark, "replace_node %s %s %s\nnext_leaf\n", extent[1], extent[3], extent[2])
		}
		fmt.Fprintln(&mark, "extent_close")
		fmt.Fprintln(&check, "dump_extents", name)
	}
	if listing, err = debugfs(ctx, image, mark.String()+check.String()); err == nil && strings.Contains(listing, "Uninit") {
		err = fmt.Errorf("some files in %s would be read as zeros, without the disks", image)
	}
	return err
}

func debugfs(ctx context.Context, image, commands string) (string, error) {
	command := exec.CommandContext(ctx, "debugfs", "-w", "-f", "-", image)
	command.Stdin = strings.NewReader(commands)
	output, err := command.Output()
	if err != nil {
		err = fmt.Errorf("debugfs: %w", err)
	}
	return string(output), err
}
