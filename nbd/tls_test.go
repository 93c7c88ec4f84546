package nbd

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// makeCertificates returns a folder with a new authority, server and client.
func makeCertificates(t *testing.T) string {
	folder := shortTempDir(t)
	issue := func(name string, template, parent *x509.Certificate, parentKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey) {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		must(t, err)
		template.Subject, template.BasicConstraintsValid = pkix.Name{CommonName: name}, true
		template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
		if parent == nil {
			parent, parentKey = template, key
		}
		encoded, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
		must(t, err)
		encodedKey, err := x509.MarshalPKCS8PrivateKey(key)
		must(t, err)
		must(t, os.WriteFile(filepath.Join(folder, name+"-cert.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: encoded}), 0o600))
		must(t, os.WriteFile(filepath.Join(folder, name+"-key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encodedKey}), 0o600))
		certificate, err := x509.ParseCertificate(encoded)
		must(t, err)
		return certificate, key
	}
	authority, key := issue("ca", &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}, nil, nil)
	for name, usage := range map[string]x509.ExtKeyUsage{"server": x509.ExtKeyUsageServerAuth, "client": x509.ExtKeyUsageClientAuth} {
		issue(name, &x509.Certificate{
			KeyUsage:    x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment,
			ExtKeyUsage: []x509.ExtKeyUsage{usage},
			DNSNames:    []string{"localhost"},
			IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		}, authority, key)
	}
	return folder
}

func serverTLS(t *testing.T, folder string) *tls.Config {
	config, err := LoadServerTLS(folder+"/server-cert.pem", folder+"/server-key.pem", folder+"/ca-cert.pem")
	must(t, err)
	return config
}

func secureURI(plain, folder string) string {
	separator := "/?"
	if strings.Contains(plain, "?") {
		separator = "&"
	}
	return "nbds" + strings.TrimPrefix(plain, "nbd") + separator + "tls-certificates=" + folder
}

func TestTLSAdmitsOnlyCertifiedClients(t *testing.T) {
	ours, foreign, forged, anonymous := makeCertificates(t), makeCertificates(t), makeCertificates(t), shortTempDir(t)
	authority, err := os.ReadFile(ours + "/ca-cert.pem")
	must(t, err)
	must(t, os.WriteFile(forged+"/ca-cert.pem", authority, 0o600))
	must(t, os.WriteFile(anonymous+"/ca-cert.pem", authority, 0o600))

	m, config := newMemory(1<<20), serverTLS(t, ours)
	config.ClientAuth = tls.NoClientCert // ClientCAs alone must be enough.
	s := startServer(t, "tcp", m, ServerConfig{TLS: config, PlainUnix: true})
	for uri, want := range map[string]string{
		s.uri():                       "requires TLS",
		secureURI(s.uri(), anonymous): "certificate",
		secureURI(s.uri(), forged):    "certificate",
		secureURI(s.uri(), foreign):   "unknown authority",
		secureURI(s.uri(), ours) + "&tls-hostname=elsewhere":                  "not elsewhere",
		secureURI(startServer(t, "unix", m, ServerConfig{}).uri(), anonymous): "start TLS",
	} {
		if _, err := Dial(t.Context(), uri); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", uri, err, want)
		}
	}

	client, err := Dial(t.Context(), secureURI(s.uri(), ours))
	must(t, err)
	data, got := randomBytes(2, 1<<20), make([]byte, 1<<20)
	_, err = client.WriteAt(data, 0)
	must(t, err)
	_, err = client.ReadAt(got, 0)
	must(t, err)
	must(t, client.Close())
	if !bytes.Equal(got, data) {
		t.Error("wrong data")
	}
}

func TestTLSHandshakeIsLimitedInSize(t *testing.T) {
	folder := makeCertificates(t)
	s := startServer(t, "unix", newMemory(4096), ServerConfig{TLS: serverTLS(t, folder)})
	for chainBytes, admitted := range map[int]bool{32 << 10: true, 100 << 10: false} {
		config, err := URI{TLS: true, hostname: "localhost", certificates: folder}.tlsConfig()
		must(t, err)
		chain := &config.Certificates[0].Certificate
		*chain = slices.Repeat(*chain, chainBytes/len((*chain)[0]))
		client, err := NewClient(t.Context(), s.connect(), "", config)
		if (err == nil) != admitted {
			t.Errorf("a chain of %d bytes gave %v", chainBytes, err)
		}
		if err == nil {
			must(t, client.Close())
		}
	}
}

func TestNothingIsRevealedBeforeTLS(t *testing.T) {
	p := startServer(t, "unix", newMemory(4096), ServerConfig{TLS: serverTLS(t, makeCertificates(t))}).greeted(3)
	for _, option := range []uint32{optionList, optionInfo, optionGo, optionStructuredReply, optionListMetaContext, 99} {
		p.expect(option, infoQuery(""), replyTLSRequired)
	}
	p.expect(optionStartTLS, []byte{1}, replyInvalid)
	p.write(encodeOption(optionExportName, nil))
	p.expectHangUp()
}

func TestStartTLSForgetsWhatWasAgreed(t *testing.T) {
	folder := makeCertificates(t)
	p := startServer(t, "unix", newMemory(4096), ServerConfig{TLS: serverTLS(t, folder), PlainUnix: true}).greeted(3)
	p.expect(optionStructuredReply, nil, replyAck)
	p.expect(optionStartTLS, nil, replyAck)
	config, err := URI{TLS: true, hostname: "localhost", certificates: folder}.tlsConfig()
	must(t, err)
	p.Conn = tls.Client(p.Conn, config)
	p.expect(optionStartTLS, nil, replyInvalid)
	p.expect(optionGo, infoQuery(""), replyInfo, replyAck)
	if r := p.roundTrip(requestHeader{command: CommandRead, length: 512}); r.structured || r.code != codeOK {
		t.Errorf("got error %d, structured %v", r.code, r.structured)
	}
}
