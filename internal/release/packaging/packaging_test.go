package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"ssrd/internal/rig/testtool"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, program string, arguments ...string) string {
	t.Helper()
	output, err := exec.Command(testtool.Need(t, program), arguments...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", program, err, output)
	}
	return string(output)
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	run(t, "promtool", "check", "rules", "--lint-fatal", "alerts.yml")
	run(t, "promtool", "test", "rules", "testdata/alerts_test.yml")
}

// verify returns systemd's complaints about the units, beside a _netdev mount that is
// given further ordering.
func verify(t *testing.T, ordering string) string {
	t.Helper()
	units := map[string]string{
		"srv-data.mount": "[Unit]\n" + ordering + "\n[Mount]\nWhat=/dev/nbd0\nWhere=/srv/data\nOptions=_netdev,nofail\n",
		"boot.target":    "[Unit]\nRequires=ssrd@data.service srv-data.mount\n",
	}
	templates, _ := filepath.Glob("*@.*")
	for _, name := range templates {
		unit, err := os.ReadFile(name)
		must(t, err)
		// systemd wants the program to exist.
		units[strings.Replace(name, "@", "@data", 1)] = strings.ReplaceAll(string(unit), "/usr/bin/ssrd", "/bin/true")
	}
	folder, arguments := t.TempDir(), []string{"verify", "--man=no"}
	for name, content := range units {
		must(t, os.WriteFile(filepath.Join(folder, name), []byte(content), 0o644))
		arguments = append(arguments, filepath.Join(folder, name))
	}
	output, _ := exec.Command(testtool.Need(t, "systemd-analyze"), arguments...).CombinedOutput()
	return string(output)
}

func TestUnitsAreValidAndTheServerComesBeforeItsMount(t *testing.T) {
	if complaints := verify(t, ""); strings.Contains(complaints, "ssrd") || strings.Contains(complaints, "cycle") {
		t.Error(complaints)
	}
	// Asking for the opposite order makes a cycle only if the right one is there.
	if complaints := verify(t, "Before=ssrd@data.service"); !strings.Contains(complaints, "cycle") {
		t.Errorf("nothing orders the mount after the service:\n%s", complaints)
	}
}

func TestOnlyArraysThatUseTheNetworkWaitForIt(t *testing.T) {
	example, err := os.ReadFile("example.yaml")
	must(t, err)
	for settings, wantsNetwork := range map[string]bool{
		string(example): false,
		"disks: ['nbd+unix:///?socket=/run/a', /srv/listen:1] # not nbd://host": false,
		"disks:\r\n  - NBDS://host/a\r\n":                                       true,
		"cache-disks: [nvme0n1, 'nbd://host/ssd']":                              true,
		"\ufeffListen : 192.0.2.1":                                              true,
		`{"metrics": "192.0.2.1:10810"}`:                                        true,
		"\xff\xfel\x00i\x00s\x00t\x00e\x00n\x00:\x00 \x001\x00":                 true,
	} {
		folder := t.TempDir()
		must(t, os.WriteFile(filepath.Join(folder, "my-data.yaml"), []byte(settings), 0o600))
		t.Setenv("SSRD_CONFIG_FOLDER", folder)
		run(t, "sh", "ssrd-generator", folder)
		dropIn, _ := os.ReadFile(filepath.Join(folder, "ssrd@my-data.service.d", "network.conf"))
		if strings.Contains(string(dropIn), "After=network-online.target") != wantsNetwork {
			t.Errorf("%.80q gave %q", settings, dropIn)
		}
	}
}
