package attach

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A device has one connection or several, and the driver's timer treats them differently.
//
// With one connection and no timeout, a request may take any time. It is sent again only
// if its socket has been replaced. That suits disks that seek and remote members.
//
// Several connections spread the copying over processors, which SSDs need. But then the
// driver always cuts the connection of a request that is late, and sends the request
// again with the timeout that it first had.
const (
	parallelConnections = 4
	// ParallelTimeout trades the pause after a kill against cutting connections that
	// merely wait for slow disks. It is what SCSI allows too.
	ParallelTimeout    = 30 * time.Second
	maxParallelTimeout = 4 * time.Minute
)

var errCutByKernel = errors.New("the kernel cut it, as it does when a request is slow; see dmesg")

// planConnections takes a waiting device with no record for one of the first release,
// which always made several connections.
func (d *Device) planConnections() {
	d.connections, d.timeout = parallelConnections, ParallelTimeout
	single := !d.config.Fast
	if d.resumed {
		r, err := thisHost.readRecord(d.index)
		single = err == nil && r.Connections == 1
	}
	if single {
		d.connections, d.timeout = 1, 0
	}
}

// startLinks serves the first link, and adds the others one by one.
func (d *Device) startLinks(l *link) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for {
		go d.keep(len(d.links), l)
		if d.links = append(d.links, l); len(d.links) == d.connections {
			break
		}
		if err := retry(func() (err error) { l, err = offerLink(d.reconnect); return err }); err != nil {
			// The kernel uses the live connections in place of the lost ones.
			d.config.Logger.Info("the device has fewer connections than expected", "device", d.Path(),
				"connections", len(d.links), "reason", err)
			break
		}
	}
	if len(d.links) == 1 {
		d.liftTimeout()
	}
}

func (d *Device) reconnect(fd int) error {
	request := d.request()
	if d.timeout > 0 {
		request.Uint64(attributeTimeout, uint64(d.timeout.Seconds()))
	}
	encodeSockets(request, []int{fd})
	return d.driver.reconfigure(request)
}

// liftTimeout lets the requests of a lone connection take any time. The timer then only
// finds those that were sent to a dead server, so it can run more often.
func (d *Device) liftTimeout() {
	if d.timeout > 0 {
		request := d.request()
		request.Uint64(attributeTimeout, 0)
		if d.driver.reconfigure(request) != nil {
			return
		}
		d.timeout = 0
	}
	d.setQueue("io_timeout", resendCheckMilliseconds)
}

// keep serves one of the device's connections, and replaces it whenever it ends.
func (d *Device) keep(slot int, l *link) {
	for l != nil {
		if d.config.Keep != nil {
			control(l.socket, d.config.Keep)
		}
		err := l.run(d.config.Serve)
		for again := true; again; {
			time.Sleep(2 * attemptPause)
			l, again = d.replace(slot, err)
		}
	}
}

// replace returns no link when the device has gone, or when it should be tried again.
func (d *Device) replace(slot int, cause error) (l *link, again bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.released {
		return nil, false
	}
	// Requests that are sent again would queue behind their own first copies, and be late again.
	if slices.ContainsFunc(d.links, (*link).isDraining) {
		return nil, true
	}
	if cause == nil {
		d.raiseTimeout()
	}
	err := error(unix.EINVAL) // what the kernel says of a device that was disconnected
	if d.isOurs() {
		l, err = offerLink(d.reconnect)
	}
	switch {
	case errors.Is(err, unix.EINVAL):
		d.config.Logger.Warn("the kernel device was detached by someone else", "device", d.Path())
		d.released = true
		close(d.gone)
		return nil, false
	case errors.Is(err, errNoRoom): // the kernel has yet to notice the loss
		return nil, true
	case err != nil:
		d.config.Logger.Error("cannot replace a connection to the kernel", "device", d.Path(), "error", err)
		return nil, true
	}
	d.config.Logger.Warn("replaced a connection to the kernel", "device", d.Path(),
		"error", cmp.Or(cause, errCutByKernel), "request_timeout", d.timeout)
	d.links[slot] = l
	return l, false
}

// raiseTimeout doubles the time for new requests, once for all the connections that
// one slow spell has cost.
func (d *Device) raiseTimeout() {
	if time.Since(d.timeoutRaised) > d.timeout {
		d.timeout, d.timeoutRaised = min(2*d.timeout, maxParallelTimeout), time.Now()
	}
}
