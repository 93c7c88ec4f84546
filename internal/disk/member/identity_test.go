package member

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// madeUpTree takes a content that begins with -> for a link within the tree.
func madeUpTree(t *testing.T, files map[string]string) (root string) {
	root = resolveLink(t.TempDir())
	for name, content := range files {
		path := filepath.Join(root, name)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if target, isLink := strings.CutPrefix(content, "->"); err == nil && isLink {
			err = os.Symlink(filepath.Join(root, target), path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(content), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestDisksOfEachKindAreIdentified(t *testing.T) {
	root := madeUpTree(t, map[string]string{
		"sda/dev": "8:0\n", "sda/device/model": "WDC WD80EFAX-68K\n", "sda/device/vpd_pg80": "\x00\x80\x00\x14      VAG12345\x00\x00",
		"sda/sda1/partition": "1\n", "dm-0/slaves/sda1": "->sda/sda1",
		"udev/b8:0": "S:disk/by-id/x\nE:ID_MODEL=WDC_WD80EFAX-68KNBN0\nE:ID_MODEL_ENC=x\n",
		"sdb/dev":   "8:16\n", "sdb/device/model": "ST8000NM0055    \n", "sdb/device/vpd_pg80": "\x00\x80\x00\x08ZA1\x1b[2J",
		"nvme0n1/device/model": "Some SSD  1TB \n", "nvme0n1/device/serial": "S4EW    \n",
		"vda/serial": "data1", "loop0/size": "8\n",
	})
	sda := Identity{Model: "WDC WD80EFAX-68KNBN0", Serial: "VAG12345"}
	for name, want := range map[string]Identity{
		"sda": sda, "sda/sda1": sda, "dm-0": sda, "sdb": {Model: "ST8000NM0055", Serial: "ZA1 [2J"},
		"nvme0n1": {Model: "Some SSD 1TB", Serial: "S4EW"}, "vda": {Serial: "data1"}, "loop0": {},
	} {
		if got := identityIn(filepath.Join(root, name), filepath.Join(root, "udev")); got != want {
			t.Errorf("%s is %+v, want %+v", name, got, want)
		}
	}
}

func TestTheNameByIDThatPeopleCanReadIsPreferred(t *testing.T) {
	root := madeUpTree(t, map[string]string{
		"nvme0n1": "", "sda": "", "by-id/nvme-eui.0025": "->nvme0n1", "by-id/nvme-some_SSD_S4EW": "->nvme0n1", "by-id/wwn-0x5": "->sda",
	})
	for name, want := range map[string]string{"nvme0n1": "nvme-some_SSD_S4EW", "sda": "wwn-0x5"} {
		if got := bestLinkTo(filepath.Join(root, name), filepath.Join(root, "by-id")); filepath.Base(got) != want {
			t.Errorf("%s is %s", name, got)
		}
	}
}

func TestExportsOfOneHostShareHardware(t *testing.T) {
	if a := Hardware("nbd://Store:1/a"); a == "" || a != Hardware("nbds://store:2/b") || a == Hardware("nbd://other:1/a") {
		t.Errorf("got %q", a)
	}
	if got := Hardware("nbd+unix:///?socket=a") + Hardware(t.TempDir()+"/a.img"); got != "" {
		t.Errorf("got %q", got)
	}
}
