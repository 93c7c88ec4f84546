package measure

import (
	"fmt"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/member"
)

// Less than otherIOBytes is let pass: a file system reads and writes a little on its own.
const otherIOBytes = 1 << 20

// otherIO finds what other programs do to the disks, as what the kernel counts beyond this run's reads.
type otherIO []*sharedDisk

// sharedDisk is a whole disk, of which several partitions or files may be measured.
type sharedDisk struct {
	parts          []*disk
	before         member.Traffic
	otherReadBytes int64
}

func watchOthers(disks []*disk) otherIO {
	var all otherIO
	byName := map[string]*sharedDisk{}
	for _, d := range disks {
		traffic := member.TrafficOf(d.Info().Name)
		if traffic.Disk == "" {
			continue
		}
		if byName[traffic.Disk] == nil {
			byName[traffic.Disk] = &sharedDisk{before: traffic}
			all = append(all, byName[traffic.Disk])
		}
		byName[traffic.Disk].parts = append(byName[traffic.Disk].parts, d)
	}
	return all
}

func (s *sharedDisk) now() member.Traffic { return member.TrafficOf(s.parts[0].Info().Name) }

// endOfOwnReads comes before the other device is read. From then on only writes can be told.
func (o otherIO) endOfOwnReads() {
	for _, s := range o {
		s.otherReadBytes = s.now().ReadBytes - s.before.ReadBytes
		for _, d := range s.parts {
			s.otherReadBytes -= d.readBytes.Load()
		}
	}
}

func (o otherIO) warnings() (warnings []string) {
	for _, s := range o {
		if bytes := max(s.otherReadBytes, 0) + s.now().WrittenBytes - s.before.WrittenBytes; bytes >= otherIOBytes {
			var names []string
			for _, d := range s.parts {
				names = append(names, d.Info().Name)
			}
			warnings = append(warnings, fmt.Sprintf("the disk of %s had about %s of other I/O meanwhile, so the figures may be too low; measure again while it is idle",
				strings.Join(names, " and "), bytesize.Format(bytes>>20<<20)))
		}
	}
	return warnings
}
