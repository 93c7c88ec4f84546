package guesttest

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"ssrd/internal/rig/guest"
	"ssrd/internal/rig/testtool"
)

const (
	memoryMiB = 352 // just enough for the default cache
	diskBytes = 256 << 20
	// hangLimit is for the boot, and for each script. It only turns a hang into a report.
	hangLimit = 10 * time.Minute
)

func TestInGuest(t *testing.T) {
	if testing.Short() {
		t.Skip("boots a guest")
	}
	if err := guest.Available(); err != nil {
		testtool.Unavailable(t, err.Error())
	}
	for _, program := range []string{"fio", "mkfs.ext4", "nbd-client", "mdadm", "nbdkit", "sfdisk", "jq", "setpriv"} {
		testtool.Need(t, program)
	}
	scripts, err := filepath.Glob("testdata/[0-9]*.sh")
	if err != nil || len(scripts) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	g := boot(t, prepare(t))
	for _, script := range scripts {
		name := filepath.Base(script)
		if !t.Run(name, func(t *testing.T) { runInGuest(t, g, ". /share/"+name) }) {
			return // the guest is in no known state
		}
	}
}

func boot(t *testing.T, config guest.Config) *guest.Guest {
	ctx, cancel := context.WithTimeout(t.Context(), hangLimit)
	defer cancel()
	g, err := guest.Boot(ctx, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(g.Close)
	runInGuest(t, g, "uname -r")
	return g
}

func runInGuest(t *testing.T, g *guest.Guest, commands string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), hangLimit)
	defer cancel()
	if err := g.Run(ctx, ". /share/common.sh; "+commands); err != nil {
		t.Fatalf("%v\nthe kernel's warnings:\n%s", err, g.KernelLog())
	}
}

func prepare(t *testing.T) guest.Config {
	config := guest.Config{Folder: t.TempDir(), MemoryMiB: memoryMiB, Print: func(line string) { t.Log(line) }}
	share := filepath.Join(config.Folder, "share")
	err := errors.Join(os.CopyFS(share, os.DirFS("testdata")), testtool.BuildSSRD(t.Context(), filepath.Join(share, "ssrd")))
	err = errors.Join(err, os.WriteFile(filepath.Join(share, "tls.pem"), selfSignedPair(t), 0o600))
	err = errors.Join(err, extractCommands(filepath.Join(share, "moving-in"), "../../../docs/moving-in.md"))
	for id, sectorBytes := range []int{512, 512, 512, 512, 512, 4096, 4096, 4096, 4096} {
		path := filepath.Join(config.Folder, fmt.Sprint("disk", id))
		err = errors.Join(err, os.WriteFile(path, nil, 0o600), os.Truncate(path, diskBytes))
		config.Disks = append(config.Disks, guest.Disk{Source: path, SectorBytes: sectorBytes})
	}
	if err != nil {
		t.Fatal(err)
	}
	return config
}

// extractCommands writes each of a page's marked blocks to a file of its name.
func extractCommands(folder, page string) error {
	text, err := os.ReadFile(page)
	err = errors.Join(err, os.Mkdir(folder, 0o755))
	for _, block := range regexp.MustCompile("(?s)<!-- guest-tested: (\\S+) -->\\s*```sh\n(.*?)```").FindAllSubmatch(text, -1) {
		err = errors.Join(err, os.WriteFile(filepath.Join(folder, string(block[1])), block[2], 0o644))
	}
	return err
}

// selfSignedPair is a certificate and its key, in PEM.
func selfSignedPair(t *testing.T) []byte {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	certificate, certificateErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	encodedKey, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certificateErr, keyErr); err != nil {
		t.Fatal(err)
	}
	return append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encodedKey})...)
}
