package server

import (
	"fmt"
	"io"
	"net"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/base/shellquote"
	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

// printBanner says what is served and gives commands to paste, in one write.
func (s *server) printBanner(output io.Writer) {
	var text strings.Builder
	status := s.Status()
	fmt.Fprintf(&text, "Serving %s: %s\n", bytesize.Format(status.SizeBytes), statusview.Layout(status))
	writeMembers(&text, status.Status)
	writeCacheDisks(&text, status.CacheDisks)
	if s.device != nil && s.device.Resumed() {
		fmt.Fprintf(&text, "Resumed %s\n", s.device.Path())
	} else if s.device != nil {
		fmt.Fprintf(&text, "Attached as %s\n", s.device.Path())
		if !status.ReadOnly {
			text.WriteString(mkfsAdvice(s.array.Volume().Geometry(), s.device.Path()))
		}
	}
	if s.metricsListener != nil {
		fmt.Fprintf(&text, "Metrics at http://%s/metrics\n", net.JoinHostPort(hostAndPort(s.metricsListener.Addr().(*net.TCPAddr))))
	}
	if len(s.endpoints) > 0 {
		text.WriteString("Connect with:\n")
	}
	for _, e := range s.endpoints {
		fmt.Fprintf(&text, "  %s\n  %s\n", e.infoCommand(s.settings.Name), e.attachCommand(s.settings.Name))
	}
	fmt.Fprintf(&text, "Watch with:\n  %s\n", shellquote.Join("ssrd", "status", "--watch", "--control", s.controlListener.Addr().String()))
	fmt.Fprint(output, text.String())
}

func writeMembers(output io.Writer, status raid.Status) {
	for _, member := range status.Members {
		fmt.Fprintf(output, "  slot %-2d  %-10s  %s\n", member.Slot, member.State, printable.Text(member.Path))
	}
}

func (e endpoint) infoCommand(exportName string) string {
	uri := e.uri(exportName)
	if e.tls && strings.Contains(uri, "?") {
		uri += "&tls-certificates=."
	} else if e.tls {
		uri += "?tls-certificates=."
	}
	return shellquote.Join("nbdinfo", uri)
}

func (e endpoint) attachCommand(exportName string) string {
	words := []string{"sudo", "nbd-client", "-unix", e.Addr().String(), "/dev/nbd0"}
	if address, isTCP := e.Addr().(*net.TCPAddr); isTCP {
		host, port := hostAndPort(address)
		words = []string{"sudo", "nbd-client", host, port, "/dev/nbd0"}
	}
	if exportName != "" {
		words = append(words, "-name", exportName)
	}
	if e.tls {
		words = append(words, "-cacertfile", "ca-cert.pem", "-certfile", "client-cert.pem", "-keyfile", "client-key.pem")
	}
	return shellquote.Join(words...)
}
