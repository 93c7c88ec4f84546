package server

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"ssrd/internal/daemon/unixsocket"
	"ssrd/nbd"
)

const (
	loopback = "127.0.0.1"
	nbdPort  = "10809"
	// DefaultListen is where a server listens that was given no other way in.
	DefaultListen = loopback + ":" + nbdPort
)

// endpoint is a listener for NBD clients.
type endpoint struct {
	net.Listener
	tls bool
}

func (s *server) loadTLS() (err error) {
	o := s.settings
	switch {
	case o.TLSCert == "" && o.TLSKey == "" && o.TLSAuthority == "":
		return nil
	case o.TLSCert == "" || o.TLSKey == "":
		return errors.New("TLS needs both --tls-cert and --tls-key")
	}
	s.export.TLS, err = nbd.LoadServerTLS(o.TLSCert, o.TLSKey, o.TLSAuthority)
	return err
}

func (s *server) checkSocketGroup() error {
	switch o := s.settings; {
	case o.SocketGroup == "":
		return nil
	case o.Socket == "":
		return errors.New("--socket-group needs --socket")
	}
	if _, err := unixsocket.GroupFor(s.settings.Socket, s.settings.SocketGroup); err != nil {
		return fmt.Errorf("--socket-group: %w", err)
	}
	return nil
}

func (s *server) listenForClients() error {
	o := s.settings
	if o.UsesDefaultListen() {
		o.Listen = DefaultListen
	}
	// A Unix socket's mode guards it, so it asks for TLS only if nothing else could be meant.
	s.export.PlainUnix = o.Listen != "" || o.Socket == ""
	if o.Listen == "" && o.Socket == "" && o.Run != "" {
		folder, err := os.MkdirTemp("", "ssrd-")
		if err != nil {
			return fmt.Errorf("no place for the socket of --run; name one with --socket: %w", err)
		}
		s.atExit(func() { _ = os.Remove(folder) })
		o.Socket = filepath.Join(folder, "nbd.sock")
	}
	if o.Socket != "" {
		listener, err := unixsocket.Listen(o.Socket)
		if err != nil {
			return fmt.Errorf("--socket: %w", err)
		}
		if s.addEndpoint(listener, !s.export.PlainUnix); o.SocketGroup != "" {
			if err := unixsocket.Share(listener.Addr().String(), o.SocketGroup); err != nil {
				return fmt.Errorf("--socket-group: %w", err)
			}
		}
	}
	if o.Listen != "" {
		return s.listenOnTCP(o.Listen)
	}
	return nil
}

// clientAddress resolves --listen, and refuses to expose the volume unasked.
func (s *server) clientAddress(text string) (*net.TCPAddr, error) {
	address, err := resolveTCP(text, nbdPort)
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	if !address.IP.IsLoopback() && s.settings.TLSAuthority == "" && !s.settings.Insecure {
		return nil, fmt.Errorf("--listen %s would let anyone who can reach that address use the volume; "+
			"require client certificates with --tls-cert, --tls-key and --tls-ca, or accept that with --insecure", text)
	}
	return address, nil
}

func (s *server) listenOnTCP(text string) error {
	address, err := s.clientAddress(text)
	if err != nil {
		return err
	}
	listener, err := listenTCP(address)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen, or use --socket", err)
	}
	s.addEndpoint(listener, true)
	return nil
}

func (s *server) addEndpoint(listener net.Listener, tlsIfSet bool) {
	s.atExit(func() { _ = listener.Close() })
	s.endpoints = append(s.endpoints, endpoint{Listener: listener, tls: tlsIfSet && s.export.TLS != nil})
}

// resolveTCP reads HOST:PORT, :PORT (every address), PORT (loopback) or HOST.
func resolveTCP(text, defaultPort string) (*net.TCPAddr, error) {
	full := text
	if _, err := strconv.Atoi(text); err == nil {
		full = net.JoinHostPort(loopback, text)
	} else if _, _, err := net.SplitHostPort(text); err != nil && defaultPort != "" {
		full = net.JoinHostPort(strings.Trim(text, "[]"), defaultPort)
	}
	address, err := net.ResolveTCPAddr("tcp", full)
	if err != nil {
		return nil, fmt.Errorf("%q is not an address of the form HOST:PORT: %w", text, err)
	}
	return address, nil
}

// listenTCP keeps 0.0.0.0 to IPv4, where Go would open IPv6 as well.
func listenTCP(address *net.TCPAddr) (*net.TCPListener, error) {
	if address.IP.To4() != nil {
		return net.ListenTCP("tcp4", address)
	}
	return net.ListenTCP("tcp", address)
}

// hostAndPort is how a client names a TCP listener.
func hostAndPort(address *net.TCPAddr) (host, port string) {
	host = (&net.IPAddr{IP: address.IP, Zone: address.Zone}).String()
	if address.IP.IsUnspecified() {
		name, _ := os.Hostname()
		host = cmp.Or(name, loopback)
	}
	return host, strconv.Itoa(address.Port)
}

func (e endpoint) uri(exportName string) string {
	u := url.URL{Scheme: "nbd", Path: "/" + exportName}
	if e.tls {
		u.Scheme = "nbds"
	}
	if address, isTCP := e.Addr().(*net.TCPAddr); isTCP {
		u.Host = net.JoinHostPort(hostAndPort(address))
		if exportName == "" {
			u.Path = ""
		}
		return u.String()
	}
	u.Scheme += "+unix"
	// libnbd and qemu do not read "+" as a space.
	u.RawQuery = "socket=" + strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(e.Addr().String()))
	return u.String()
}
