package member

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

// connect dials, and shows the export and its label to accept.
func (d *remote) connect(ctx context.Context, accept func(nbd.ExportInfo, []byte) error) (*nbd.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout+d.options.FirstReadTimeout)
	defer cancel()
	dialing, cancelDialing := context.WithTimeout(ctx, connectTimeout)
	defer cancelDialing()
	client, err := d.dial(dialing)
	if err != nil {
		return nil, dialError(d.info.Name, err)
	}
	stop := context.AfterFunc(ctx, func() { client.Abort(ctx.Err()) })
	defer stop()
	first := make([]byte, labelBytes)
	if _, err = client.ReadAt(first, 0); err == nil || errors.Is(err, io.EOF) {
		err = accept(client.Info(), first)
	} else {
		err = fmt.Errorf("%s is %w: %w", d.info.Name, ErrAbsent, err)
	}
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return client, nil
}

func (d *remote) dial(ctx context.Context) (*nbd.Client, error) {
	if d.options.Dial == nil {
		return nbd.Dial(ctx, d.info.Name)
	}
	uri, err := nbd.ParseURI(d.info.Name)
	if err != nil {
		return nil, err
	}
	conn, err := d.options.Dial(ctx, d.info.Name)
	if err != nil {
		return nil, err
	}
	return nbd.NewClient(ctx, conn, uri.Export, nil)
}

// dialError takes the member for absent unless the fault is plainly at this end.
func dialError(uri string, err error) error {
	_, isFile := errors.AsType[*fs.PathError](err)
	_, isCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	if isFile || isCertificate || errors.Is(err, unix.EACCES) {
		return err
	}
	return fmt.Errorf("%s is %w: %w", uri, ErrAbsent, err)
}

// adopt accepts the first connection.
func (d *remote) adopt(export nbd.ExportInfo, first []byte) error {
	switch {
	case export.MinBlockBytes > blockdev.BlockBytes:
		return fmt.Errorf("%s takes only blocks of %d bytes; export it with 4096 or fewer", d.info.Name, export.MinBlockBytes)
	case export.ReadOnly && d.options.mustBeWritable():
		return readOnlyError(d.info.Name)
	case !export.CanFlush && !export.CanFUA && d.options.mustBeWritable():
		d.options.Logger.Warn("the member's server offers neither flush nor FUA; unless it writes through, "+
			"a power cut there loses flushed data", "disk", d.info.Name)
	}
	d.export = export
	d.info.SectorBytes = max(export.MinBlockBytes, minSectorBytes)
	d.sizeBytes.Store(d.usableBytes(export))
	d.info.FastZero, d.info.Discards = export.CanFastZero, export.CanTrim
	d.info.Rotational = export.Rotational
	d.label.reset(first)
	return nil
}

func (d *remote) usableBytes(export nbd.ExportInfo) int64 {
	return roundDown(export.SizeBytes, int64(d.info.SectorBytes))
}

// recognise accepts a later connection. The export may have grown.
func (d *remote) recognise(export nbd.ExportInfo, first []byte) error {
	was := d.export
	switch {
	case export.SizeBytes < d.sizeBytes.Load():
		return fmt.Errorf("it has %d bytes, and had %d", export.SizeBytes, d.sizeBytes.Load())
	case !d.label.matches(first):
		return errors.New("its first 8 KiB are not what was last written there")
	case export.MinBlockBytes > d.info.SectorBytes, export.ReadOnly && !d.options.ReadOnly,
		was.CanFlush != export.CanFlush, was.CanFUA && !export.CanFUA, was.CanBlockStatus && !export.CanBlockStatus:
		return errors.New("its server has other settings than before; restore them, or restart ssrd")
	}
	d.label.reset(first)
	return nil
}

// exportFootprint sees through host names, default ports and paths to sockets. It
// cannot see one disk behind two servers.
func exportFootprint(uri nbd.URI) footprint {
	address := uri.Address
	if uri.Network == "tcp" {
		address = canonicalAddress(address)
	} else if resolved := resolveLink(address); address[0] != '@' {
		address = realPath(resolved)
	}
	return wholeOf(fmt.Sprintf("%s %q %q", uri.Network, address, uri.Export))
}

func canonicalAddress(address string) string {
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	host, port, _ := net.SplitHostPort(address) // the URI's parser joined them
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return address
	}
	for i := range addresses {
		addresses[i] = addresses[i].Unmap()
	}
	return net.JoinHostPort(slices.MinFunc(addresses, netip.Addr.Compare).String(), port)
}

// lockExport keeps out other ssrd processes on this host; NBD has no lock that
// would reach further. It holds the name of an abstract socket, which needs no
// shared folder and goes when the process does.
func lockExport(uri string, place footprint) (io.Closer, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot lock %s: %w", uri, err)
	}
	name := fmt.Sprintf("@ssrd-member-%x", sha256.Sum256([]byte(place.store)))
	socket := os.NewFile(uintptr(fd), name)
	err = unix.Bind(fd, &unix.SockaddrUnix{Name: name})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		err = fmt.Errorf("%s is %w: an ssrd on this host has it as a member; stop that first", uri, ErrBusy)
	case err != nil:
		err = fmt.Errorf("cannot lock %s: %w", uri, err)
	default:
		return socket, nil
	}
	return nil, errors.Join(err, socket.Close())
}
