package member

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"ssrd/nbd"
)

// Identity is how people know a disk, whatever name the kernel gives it. A partition has its disk's model and
// serial number. Files and NBD exports have none.
type Identity struct {
	Model  string `json:"model,omitempty"`
	Serial string `json:"serial,omitempty"`
	// ByID is a name in /dev/disk/by-id.
	ByID string `json:"by_id,omitempty"`
}

// String is empty if nothing is known.
func (i Identity) String() string {
	parts := []string{i.Model, "", i.ByID}
	if i.Serial != "" {
		parts[1] = "serial " + i.Serial
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ", ")
}

// Identify tells which disk has a name now. It sends the disk no command, so one that sleeps or hangs is no matter.
func Identify(name string) Identity {
	path, isDevice := devicePath(name)
	if !isDevice {
		return Identity{}
	}
	info, err := os.Stat(path)
	if err != nil {
		return Identity{}
	}
	identity := identityIn(sysfsFolder(info), "/run/udev/data")
	identity.ByID = bestLinkTo(path, "/dev/disk/by-id")
	return identity
}

func devicePath(name string) (path string, isDevice bool) {
	path, err := Resolve(name)
	if err != nil || nbd.IsURI(name) {
		return "", false
	}
	info, err := os.Stat(path)
	return path, err == nil && isBlockDevice(info)
}

// identityIn prefers udev's record, since sysfs cuts the model of a SATA disk at 16 characters.
func identityIn(folder, udevData string) Identity {
	disk := wholeDisk(lowestDevice(folder))
	record := sysfsText(udevData, "b"+sysfsText(disk, "dev"))
	udev := func(key string) string {
		_, rest, _ := strings.Cut("\n"+record, "\nE:"+key+"=")
		value, _, _ := strings.Cut(rest, "\n")
		return value
	}
	const pageHeaderBytes = 4 // of the SCSI page with the serial number
	page := sysfsText(disk, "device/vpd_pg80")
	return Identity{
		Model:  tidy(cmp.Or(strings.ReplaceAll(udev("ID_MODEL"), "_", " "), sysfsText(disk, "device/model"))),
		Serial: tidy(cmp.Or(udev("ID_SCSI_SERIAL"), sysfsText(disk, "device/serial"), sysfsText(disk, "serial"), page[min(len(page), pageHeaderBytes):], udev("ID_SERIAL_SHORT"))),
	}
}

// lowestDevice sees through a device, such as LUKS, that is built on just one other.
func lowestDevice(folder string) string {
	if below := sysfsLinks(wholeDisk(folder), "slaves"); len(below) == 1 {
		return lowestDevice(below[0])
	}
	return folder
}

// tidy takes what a disk's firmware says, which may be padded or garbage.
func tidy(text string) string {
	const mostBytes = 64
	words := strings.FieldsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
	text = strings.Join(words, " ")
	return text[:min(len(text), mostBytes)]
}

// bestLinkTo prefers a name with the model in it to a bare number.
func bestLinkTo(device, folder string) string {
	entries, _ := os.ReadDir(folder) // a host may have no udev
	var best string
	isOpaque := func(link string) bool {
		return slices.ContainsFunc([]string{"wwn-", "nvme-eui.", "nvme-nvme.", "nvme-uuid.", "scsi-3", "dm-uuid-", "lvm-pv-"}, func(prefix string) bool {
			return strings.HasPrefix(filepath.Base(link), prefix)
		})
	}
	for _, entry := range entries {
		link := filepath.Join(folder, entry.Name())
		if resolveLink(link) == resolveLink(device) && (best == "" || isOpaque(best) && !isOpaque(link)) {
			best = link
		}
	}
	return best
}

// Hardware names what two copies must not share if they are to be mirrors: a whole disk, or the host of a
// TCP export. It is empty for files and Unix sockets, since anything may lie behind them.
func Hardware(name string) string {
	if uri, err := nbd.ParseURI(name); err == nil && uri.Network == "tcp" {
		host, _, _ := net.SplitHostPort(uri.Address)
		return fmt.Sprintf("one host, %s", strings.ToLower(host))
	}
	path, isDevice := devicePath(name)
	info, err := os.Stat(path)
	if !isDevice || err != nil {
		return ""
	}
	return "one disk, " + filepath.Base(wholeDisk(lowestDevice(sysfsFolder(info))))
}
