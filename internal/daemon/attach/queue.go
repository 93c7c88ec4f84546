package attach

import (
	"os"
	"path/filepath"
	"strconv"
)

const (
	// requestKiB replaces the driver's 128.
	requestKiB = "1024"
	// hardDiskReadMicroseconds is how long the kernel lets reads take on a hard disk, before it throttles write-back.
	hardDiskReadMicroseconds = "75000"
	// Discards are limited for each column, in place of the driver's 4 GiB in all. The kernel
	// keeps 128 in flight on a connection. Timed ones are short enough for a disk that
	// discards 50 MiB a second to end them all in 20 s. Others must only let other I/O in.
	timedDiscardBytes   = 8 << 20
	untimedDiscardBytes = 64 << 20
	// resendCheckMilliseconds is the longest that a request lost in a kill waits for the
	// next server, on a device with one connection.
	resendCheckMilliseconds = "10000"
)

// describeQueue tells the block layer what a new device is. The driver has no way to
// take the stripe's geometry. Changing a queue waits for its I/O, so it must be served.
func (d *Device) describeQueue() {
	// The server orders each member's requests itself. Also, under a scheduler, a write
	// that a signal interrupts can change its tag, and the driver then rejects the reply.
	d.setQueue("scheduler", "none")
	d.setQueue("max_sectors_kb", requestKiB)
	d.setQueue("rotational", map[bool]string{false: "0", true: "1"}[d.config.Rotational])
	// The kernel chose its target before it knew that. It may throttle nothing, or be built without.
	if target := thisHost.attribute(d.index, "queue/wbt_lat_usec"); d.config.Rotational && target != "" && target != "0" {
		d.setQueue("wbt_lat_usec", hardDiskReadMicroseconds)
	}
}

func (d *Device) limitDiscards(columns int) {
	columnBytes := int64(timedDiscardBytes)
	if d.connections == 1 {
		columnBytes = untimedDiscardBytes
	}
	// A request's length has 32 bits.
	limitBytes := min(columnBytes*int64(max(columns, 1)), 2<<30)
	if thisHost.attribute(d.index, "queue/discard_max_hw_bytes") != "0" {
		d.setQueue("discard_max_bytes", strconv.FormatInt(limitBytes, 10))
	}
}

func (d *Device) setQueue(name, value string) {
	folder := filepath.Join(thisHost.folder(d.index), "queue")
	if sysfsText(folder, name) == value {
		return
	}
	if err := os.WriteFile(filepath.Join(folder, name), []byte(value), 0); err != nil {
		d.config.Logger.Warn("cannot tune the device's queue", "device", d.Path(), "error", err)
	}
}
