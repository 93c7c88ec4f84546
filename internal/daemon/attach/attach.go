package attach

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	sectorBytes = 512
	// pauseLimitSeconds is how long new I/O waits for a server before it fails.
	pauseLimitSeconds = 3600

	// udev opens a device for a moment after each change, and the kernel takes a
	// moment to notice a dead server, so a refusal is believed only when repeated.
	attempts     = 20
	attemptPause = 50 * time.Millisecond
)

var (
	errContainer = errors.New("--attach needs the host's root, not a container's; serve on --socket instead")
	errOldKernel = errors.New("--attach needs Linux 5.14 or later, and /sys; use nbd-client instead")
)

// Config describes the volume to attach.
type Config struct {
	Name      string // "auto", or a device such as /dev/nbd0
	ID        string // the array's UUID
	SizeBytes int64
	ReadOnly  bool
	NoTrim    bool

	// Disks are the paths or URIs of the members in service.
	Disks []string
	// Run names this opening of the volume. Continues, if set, tells whether the data
	// is as an earlier run left it.
	Run       string
	Continues func(run string) bool
	// Owner names the service, for FindOwned.
	Owner string

	// Columns is the number of members, or of pairs, that the volume is striped over.
	Columns    int
	Rotational bool
	// Fast promises that requests end well within ParallelTimeout. A new device then
	// gets several connections.
	Fast bool

	// Serve answers one connection, whose handshake is skipped, with simple
	// replies. It returns when the connection has ended and its requests are done.
	Serve func(net.Conn) error
	// Keep, if set, is shown each connection's socket, of which it may have a copy kept for Retire.
	Keep   func(socket int)
	Logger *slog.Logger
}

// Device is an attached kernel device.
type Device struct {
	config  Config
	driver  driver
	index   int
	resumed bool
	gone    chan struct{}

	// connections is fixed when the device is made.
	connections int

	mu            sync.Mutex // held across netlink calls
	links         []*link
	timeout       time.Duration // for new requests; 0 with one connection
	timeoutRaised time.Time
	released      bool

	recording sync.Mutex
	record    record
	diskIDs   map[string]string // by name, as it was when the disk joined
	forgotten bool
}

// Attach returns once the device is usable. If an earlier server for the same
// array left a device waiting, that one resumes.
func Attach(c Config) (*Device, error) {
	wanted, err := parseName(c.Name)
	if err != nil {
		return nil, err
	}
	if c.ID == "" {
		return nil, errors.New("cannot attach a volume that has no UUID")
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	d := &Device{config: c, gone: make(chan struct{})}
	if d.driver, err = loadDriver(); err != nil {
		return nil, err
	}
	var first *link
	if err := retry(func() (err error) { first, err = d.establish(wanted); return err }); err != nil {
		return nil, err
	}
	// The record must name this run before any of its writes.
	d.startRecord()
	d.startLinks(first)
	if !d.resumed {
		d.describeQueue()
	}
	// This also limits discards, and tells a resumed device of growth that it missed.
	if err := d.Grow(c.SizeBytes, c.Columns); err != nil {
		c.Logger.Warn("the device keeps its old size", "error", err)
	}
	if !d.resumed {
		d.announce()
	}
	return d, nil
}

func retry(attempt func() error) error {
	err := attempt()
	for count := 1; err != nil && count < attempts; count++ {
		time.Sleep(attemptPause)
		err = attempt()
	}
	return err
}

// Path is the device's node, such as /dev/nbd0.
func (d *Device) Path() string { return devicePath(d.index) }

// Resumed tells whether the device was left waiting by an earlier server.
func (d *Device) Resumed() bool { return d.resumed }

// Gone is closed when someone else, such as `nbd-client -d`, detaches the device.
func (d *Device) Gone() <-chan struct{} { return d.gone }

// Grow gives the device a larger size, also while it is mounted. columns stands in for Config.Columns from then on.
func (d *Device) Grow(sizeBytes int64, columns int) error {
	if !d.isOurs() {
		return nil
	}
	// The kernel lifts the limit whenever the size changes.
	defer d.limitDiscards(columns)
	if sizeBytes <= thisHost.sizeBytes(d.index) {
		return nil
	}
	if err := d.setSize(sizeBytes); err != nil {
		return fmt.Errorf("cannot enlarge %s: %w", d.Path(), err)
	}
	return nil
}

func (d *Device) setSize(sizeBytes int64) error {
	request := d.request()
	request.Uint64(attributeSizeBytes, uint64(sizeBytes))
	return d.driver.reconfigure(request)
}

// establish makes or resumes the device, and returns its first link.
func (d *Device) establish(wanted int) (first *link, err error) {
	if d.index, d.resumed, err = thisHost.choose(wanted, d.config); err != nil {
		return nil, err
	}
	d.planConnections()
	if !d.resumed {
		return offerLink(d.connect)
	}
	first, err = offerLink(d.resume)
	if errors.Is(err, errNoRoom) {
		return nil, fmt.Errorf("%s is in use by another server for this array, or for a copy of it; stop that first", d.Path())
	} else if err != nil {
		return nil, fmt.Errorf("cannot resume %s (%w); if it was disconnected while in use, unmount it first", d.Path(), err)
	}
	return first, nil
}

// request starts a message about this device, which the kernel refuses if the
// device has meanwhile become another's.
func (d *Device) request() *netlink.AttributeEncoder {
	request := netlink.NewAttributeEncoder()
	if d.index != anyIndex {
		request.Uint32(attributeIndex, uint32(d.index))
	}
	request.String(attributeBackend, d.config.ID)
	return request
}

func (d *Device) startRequest(fds ...int) *netlink.AttributeEncoder {
	request := d.request()
	request.Uint64(attributeTimeout, uint64(d.timeout.Seconds()))
	request.Uint64(attributeDeadConnTimeout, pauseLimitSeconds)
	request.Uint64(attributeClientFlags, 0) // undoes Release
	encodeSockets(request, fds)
	return request
}

// connect makes the device with one live socket. The kernel cannot add connections
// later, only replace lost ones, so dead sockets hold the other places. They go first,
// because their receivers end.
func (d *Device) connect(live int) error {
	var fds []int
	for range d.connections - 1 {
		fd, err := deadSocket()
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		fds = append(fds, fd)
	}
	// No write-zeroes: the kernel would send 4 GiB at a time, which a disk that has to
	// write it all cannot finish before the request times out and is sent again.
	flags := uint64(serverHasFlags | serverFlush | serverFUA | serverTrim | serverMultiConn)
	if d.config.ReadOnly {
		flags = serverHasFlags | serverReadOnly | serverMultiConn
	}
	if d.config.NoTrim {
		flags &^= serverTrim
	}
	if d.config.Rotational {
		flags |= serverRotational
	}
	request := d.startRequest(append(fds, live)...)
	request.Uint64(attributeSizeBytes, uint64(d.config.SizeBytes))
	request.Uint64(attributeBlockBytes, sectorBytes)
	request.Uint64(attributeServerFlags, flags)
	index, err := d.driver.connect(request)
	switch {
	case errors.Is(err, unix.EBUSY):
		return inUseError(d.index)
	case errors.Is(err, unix.EPERM):
		return errContainer
	case err != nil:
		return fmt.Errorf("the kernel refused to attach as %s (dmesg says why): %w", d.config.Name, err)
	}
	d.index = index
	if !d.isOurs() {
		return errors.Join(errOldKernel, d.driver.disconnect(index))
	}
	return nil
}

func (d *Device) resume(fd int) error { return d.driver.reconfigure(d.startRequest(fd)) }

func (d *Device) isOurs() bool { return thisHost.backend(d.index) == d.config.ID }
