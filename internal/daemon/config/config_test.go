package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/textfile"
)

type sample struct {
	Disks    List
	Raid     string
	Name     string
	Cache    bytesize.Flag
	ReadOnly bool
}

func load(t *testing.T, fileName, content string, arguments ...string) (sample, error) {
	t.Helper()
	var s sample
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	flags.Var(&s.Disks, "disks", "")
	flags.StringVar(&s.Raid, "raid", "", "")
	flags.StringVar(&s.Name, "name", "", "")
	flags.Var(&s.Cache, "cache", "")
	flags.BoolVar(&s.ReadOnly, "read-only", false, "")
	flags.String("config", "", "")
	path := filepath.Join(t.TempDir(), fileName)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("SSRD_CONFIG", path)
	if err := flags.Parse(arguments); err != nil {
		t.Fatal(err)
	}
	err := Apply(flags)
	return s, err
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := sample{Disks: List{"sdb", "é.img"}, Raid: "10", Name: "007", Cache: 3 << 29, ReadOnly: true}
	const toml = "disks = ['sdb', 'é.img']\nraid = 10\nname = '007'\ncache = '1.5G'\nread-only = true\n"
	files := map[string]string{
		"list.yaml":   "disks:\n  - sdb\n  - é.img\nraid: 10\nname: 007\ncache: 1.5G\nread-only: true\n",
		"commas.yml":  "---\nDisks: sdb , é.img,\nRAID: '10'\nname: 007\ncache: 1610612736\nreadOnly: Yes\n---\n",
		"spaces.conf": "disks: sdb é.img # two\nraid: 10\nname: '007'\ncache: 1.5 GiB\nread_only: on",
		"list.TOML":   toml,
		"toml.conf":   toml,
	}
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	for name, text := range files {
		for _, e := range encodings {
			for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
				saved, err := e.NewEncoder().String(strings.ReplaceAll(text, "\n", lineEnd))
				if err != nil {
					t.Fatal(err)
				}
				if got, err := load(t, name, saved); err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("%s in %v with %q: %+v, %v", name, e, lineEnd, got, err)
				}
			}
		}
	}
}

func TestFlagsWinOverVariablesWhichWinOverTheFile(t *testing.T) {
	t.Setenv("SSRD_NAME", "variable")
	t.Setenv("SSRD_DISKS", "c, d")
	t.Setenv("SSRD_READ_ONLY", "no")
	t.Setenv("SSRD_CACHE", "")
	t.Setenv("SSRD_PORT", "not a setting")
	got, err := load(t, "a.yaml", "name: file\ndisks: [a, b]\nread-only: true\ncache: 1K\nraid:\n", "--name", "flag")
	if want := (sample{Disks: List{"c", "d"}, Name: "flag", Cache: 1024}); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestDiskNamesKeepTheirSpacesAndCommas(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("my disk", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]List{
		`disks: ["a,b", "c d"]`: {"a,b", "c d"},
		`disks: a b, c d`:       {"a b", "c d"},
		`disks: my disk`:        {"my disk"},
	} {
		if got, err := load(t, "a.yaml", text); err != nil || !reflect.DeepEqual(got.Disks, want) {
			t.Errorf("%s gave %q, %v", text, got.Disks, err)
		}
	}
}

func TestEmptyItemOnTheCommandLineIsRefused(t *testing.T) {
	for text, ok := range map[string]bool{"a,,b": false, "a,b,": false, " ,a": false, "a, b": true, "": true} {
		if err := new(List).Set(text); (err == nil) != ok {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{"a.yaml", "raid: 10\ncahce: 1G", `line 2: unknown key "cahce"; the nearest is "cache"`},
		{"a.yaml", "cache_size:", `unknown key "cache_size"; the nearest is "cache"`},
		{"a.toml", "disk = 'a'", `unknown key "disk"; the nearest is "disks"`},
		{"a.yaml", "cache: 1G\nCache: 2G", `line 2: "cache" is given twice`},
		{"a.yaml", "serve:\n  cache: 1G", "top level"},
		{"a.toml", "[serve]\ncache = '1G'", "top level"},
		{"a.yaml", "cache: lots", `cache: "lots" is not a size`},
		{"a.yaml", "cache: [1G]", "one value"},
		{"a.yaml", "cache:1G", "space after the colon"},
		{"a.yaml", "disks:\n\t- a", "indent with spaces"},
		{"a.yaml", "raid:\u00a010\ncache: 1G", "line 1 has a no-break space"},
		{"a.toml", "```toml\nraid = 10\n```", "line 1 is a Markdown fence"},
		{"a.json", "// the array\n{\"raid\": 10, \"cache\": \"1G\"}", "line 1 is a comment with //"},
		{"a.yaml", "read-only: perhaps", "neither true nor false"},
		{"a.toml", "raid = 10\ncache = 1G", "line 2"},
		{"a.yaml", "raid: 10\nname: caf\xe9", "line 2 is not UTF-8"},
		{"a.yaml", strings.Repeat("#", textfile.MaxBytes+1), "over 1 MiB"},
	} {
		if _, err := load(t, c.name, c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q gave %v; want %s", c.text, err, c.want)
		}
	}
}

func TestMisspeltVariable(t *testing.T) {
	t.Setenv("SSRD_READONLY", "true")
	if _, err := load(t, "a.yaml", ""); err == nil || !strings.Contains(err.Error(), "did you mean SSRD_READ_ONLY") {
		t.Fatal(err)
	}
}
