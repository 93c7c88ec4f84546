package member

import (
	"os"
	"strconv"
	"strings"
)

// Traffic is what the kernel has counted for a whole disk, from all programs, since the boot.
type Traffic struct {
	// Disk tells it from others. It is empty if the kernel counts nothing for a name, as for a URI.
	Disk                    string
	ReadBytes, WrittenBytes int64
}

// TrafficOf is for the disk that a device is part of, or that a file is on.
func TrafficOf(name string) Traffic {
	info, err := os.Stat(name)
	if err != nil {
		return Traffic{}
	}
	const sectorsRead, sectorsWritten = 2, 6
	folder := kernelDiskOf(info).folder
	fields := strings.Fields(sysfsText(wholeDisk(folder), "stat"))
	if folder == "" || len(fields) <= sectorsWritten {
		return Traffic{}
	}
	bytes := func(field int) int64 {
		sectors, _ := strconv.ParseInt(fields[field], 10, 64) // the kernel writes numbers
		return sectors * sysfsSectorBytes
	}
	return Traffic{wholeDisk(folder), bytes(sectorsRead), bytes(sectorsWritten)}
}
