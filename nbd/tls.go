package nbd

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
)

// maxTLSHandshakeBytes bounds what a peer can make the server buffer before it
// has proved who it is. Package tls alone would take four times as much.
const maxTLSHandshakeBytes = 64 << 10

func acceptTLS(conn net.Conn, config *tls.Config) (*tls.Conn, error) {
	metered := &meteredConn{Conn: conn}
	secured := tls.Server(metered, config)
	err := secured.Handshake()
	metered.unlimited = true
	return secured, err
}

type meteredConn struct {
	net.Conn
	readBytes int
	unlimited bool
}

func (c *meteredConn) Read(p []byte) (int, error) {
	if c.unlimited {
		return c.Conn.Read(p)
	}
	if c.readBytes >= maxTLSHandshakeBytes {
		return 0, fmt.Errorf("the client's handshake is longer than %d bytes", maxTLSHandshakeBytes)
	}
	n, err := c.Conn.Read(p[:min(len(p), maxTLSHandshakeBytes-c.readBytes)])
	c.readBytes += n
	return n, err
}

// LoadServerTLS reads PEM files into a value for ServerConfig.TLS. Clients need
// a certificate signed by an authority in caFile. If caFile is empty, traffic
// is encrypted but anyone may connect.
func LoadServerTLS(certFile, keyFile, caFile string) (*tls.Config, error) {
	certificate, err := loadKeyPair(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	if caFile != "" {
		if config.ClientCAs, err = loadAuthorities(caFile); err != nil {
			return nil, err
		}
		config.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return config, nil
}

// loadClientTLS reads a folder laid out as for libnbd and qemu.
func loadClientTLS(folder string, config *tls.Config) (err error) {
	if config.RootCAs, err = loadAuthorities(filepath.Join(folder, "ca-cert.pem")); err != nil {
		return err
	}
	certFile := filepath.Join(folder, "client-cert.pem")
	if _, err := os.Stat(certFile); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	certificate, err := loadKeyPair(certFile, filepath.Join(folder, "client-key.pem"))
	config.Certificates = []tls.Certificate{certificate}
	return err
}

func loadKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	certificate, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return certificate, fmt.Errorf("load certificate %q with key %q: %w", certFile, keyFile, err)
	}
	return certificate, nil
}

func loadAuthorities(file string) (*x509.CertPool, error) {
	content, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("load the certificate authority: %w", err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(content) {
		return nil, fmt.Errorf("%q holds no certificate in PEM format", file)
	}
	return authorities, nil
}
