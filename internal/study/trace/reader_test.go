package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// fixtureEvents is what every file in testdata says, in its own way.
func fixtureEvents() []Event {
	return []Event{
		{0, Read, 1 << 20, 4096},
		{1500 * time.Microsecond, Read, 1<<20 + 4096, 8192},
		{25 * time.Millisecond, Write, 2<<20 + 512, 1024},
		{1250 * time.Millisecond, Read, 1<<20 + 12288, 65536},
	}
}

func fixtures(t testing.TB) map[string]string {
	paths, _ := filepath.Glob("testdata/*.*")
	if len(paths) == 0 {
		t.Fatal("no fixtures")
	}
	texts := map[string]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		texts[filepath.Base(path)] = string(text)
	}
	return texts
}

func readAll(input io.Reader, options Options) ([]Event, Summary, error) {
	reader, err := Load(input, options)
	if err != nil {
		return nil, Summary{}, err
	}
	var events []Event
	for {
		event, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return events, reader.Summary(), reader.Close()
		}
		if err != nil {
			return nil, Summary{}, err
		}
		events = append(events, event)
	}
}

func encodeAs(e encoding.Encoding) func(string) string {
	return func(text string) string {
		encoded, _ := e.NewEncoder().String(text)
		return encoded
	}
}

func replace(old, replacement string) func(string) string {
	return func(text string) string { return strings.ReplaceAll(text, old, replacement) }
}

func gzipped(text string) string {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = io.WriteString(writer, text)
	_ = writer.Close()
	return packed.String()
}

func zstdPacked(text string) string {
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<16))
	return string(encoder.EncodeAll([]byte(text), nil))
}

func TestEveryFormatAsPeopleSaveIt(t *testing.T) {
	utf16 := encodeAs(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))
	anyFile := map[string]func(string) string{
		"clean":         strings.Clone,
		"BOM":           func(s string) string { return "\ufeff" + s },
		"UTF-16":        utf16,
		"UTF-16BE bare": encodeAs(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":        encodeAs(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"CRLF":          replace("\n", "\r\n"),
		"CR":            replace("\n", "\r"),
		"blank lines":   func(s string) string { return "\n" + replace("\n", "\n \t\n")(s) },
		"no last LF":    strings.TrimSpace,
		"title":         func(s string) string { return "Server 3, 2024: type, offset, size, as recorded\n" + s },
		"comment":       func(s string) string { return "# 1 2 3 4 5\n" + s + "# end\n" },
		"upper case":    strings.ToUpper,
		"lower case":    strings.ToLower,
		"gzip":          gzipped,
		"zstd":          zstdPacked,
		"gzip, UTF-16":  func(s string) string { return gzipped(utf16(s)) },
	}
	csvFile := map[string]func(string) string{
		"semicolons":     replace(",", ";"),
		"decimal commas": func(s string) string { return replace(".", ",")(replace(",", ";")(s)) },
		"tabs":           replace(",", "\t"),
		"padding":        replace(",", " , "),
		"quotes":         func(s string) string { return regexp.MustCompile(`[^,\n]+`).ReplaceAllString(s, `"$0"`) },
		"empty cells":    func(s string) string { return "Trace,,,\n,,,\n" + replace("\n", ",,\n")(s) },
	}
	for name, text := range fixtures(t) {
		variants := []map[string]func(string) string{anyFile}
		if strings.HasSuffix(name, ".csv") {
			variants = append(variants, csvFile)
		}
		for _, group := range variants {
			for variant, rewrite := range group {
				events, _, err := readAll(iotest.OneByteReader(strings.NewReader(rewrite(text))), Options{})
				if err != nil || !slices.Equal(events, fixtureEvents()) {
					t.Errorf("%s, %s: got %v, %v", name, variant, events, err)
				}
			}
		}
	}
}

func TestReadingAndNotes(t *testing.T) {
	const second = time.Second
	for _, c := range []struct {
		name, text string
		options    Options
		want       []Event
		note       string
	}{
		{"whole seconds are spread", "time,op,size,lbn\n5,28,512,1\n5,2a,512,2\n7,28,512,3\n", Options{},
			[]Event{{0, Read, 512, 512}, {second / 2, Write, 1024, 512}, {2 * second, Read, 1536, 512}}, "spread evenly"},
		{"exact times", "time,op,size,lbn\n5,28,512,1\n5,28,512,2\n", Options{ExactTimes: true},
			[]Event{{0, Read, 512, 512}, {0, Read, 1024, 512}}, "512-byte sectors (--offset-unit)"},
		{"units by flag", "0 0 1 1 1\n3 0 2 1 1\n", Options{TimeUnit: second, OffsetUnitBytes: 4096, SizeUnitBytes: 1024},
			[]Event{{0, Read, 4096, 1024}, {3 * second, Read, 8192, 1024}}, ""},
		{"whole milliseconds", "0 0 1 1 1\n3 0 2 1 0x3\n", Options{},
			[]Event{{0, Read, 512, 512}, {3 * time.Millisecond, Read, 1024, 512}}, "units of 1ms (--time-unit)"},
		{"units in the header", "Time (µs),Op,Offset [sectors],size_kb\n0,r,1,1\n1e-01,w,2.000E+00,4.0\n", Options{},
			[]Event{{0, Read, 512, 1024}, {100, Write, 1024, 4096}}, ""},
		{"microseconds since 1970", "opcode,offset,length,timestamp\nR,0,1,1577808000000000\nR,1,1,1577808000000002\n", Options{},
			[]Event{{0, Read, 0, 1}, {2000, Read, 1, 1}}, "units of 1µs"},
		{"ARC", "230027 8 0 0\n7 1 0 1\n", Options{}, []Event{{0, Read, 230027 * 512, 4096}, {0, Read, 3584, 512}}, "ARC set"},
		{"Alibaba", "3,R,4096,8192,1577808000000626\n3,W,512,4096,1577808000001626\n", Options{},
			[]Event{{0, Read, 4096, 8192}, {time.Millisecond, Write, 512, 4096}}, "Alibaba's"},
		{"named columns", "w;x;1;2;7\nr;y;3;4;9\n", Options{Columns: "op, -, lba,size_kb,time_ms"},
			[]Event{{0, Write, 512, 2048}, {2 * time.Millisecond, Read, 1536, 4096}}, "512-byte sectors"},
		{"named columns win over detection", "230027 8 0 5\n", Options{Columns: "-,offset,-,size"}, []Event{{0, Read, 8, 5}}, "every request for a read"},
		{"named columns replace a header", "when,where,much\n1,2,3\n", Options{Columns: "clock,offset,size"}, []Event{{0, Read, 2, 3}}, `column 1, "clock"`},
		{"no times", "op,offset,size\nread,7,1\n", Options{}, []Event{{0, Read, 7, 1}}, "does not say when"},
		{"one device", "0,8,512,R,0.0\n1,9,512,R,1.0\n", Options{Device: "1"}, []Event{{0, Read, 4608, 512}}, "other devices: 1"},
		{"devices in numeric order", "10,0,512,R,0.0\n9,0,512,R,0.5\n", Options{},
			[]Event{{0, Read, 1 << 20, 512}, {second / 2, Read, 0, 512}}, "laid 2 devices"},
		{"no data", "0,8,0,R,0.0\n0,9,512,R,1.0\n", Options{}, []Event{{0, Read, 4608, 512}}, "move no data: 1"},
		{"skipped line", "0,8,512,R,0.0\n0,x,512,R,1.0\n", Options{SkipBadLines: true},
			[]Event{{0, Read, 4096, 512}}, "1 bad line; the first is line 2"},
		{"absurd time", "0,1,512,R,0.0\n0,2,512,R,864000.0\n", Options{},
			[]Event{{0, Read, 512, 512}, {864000 * second, Read, 1024, 512}}, "line 2 is 10 days"},
		{"wrapped time", "8,0 0 1 0.000000001 1 D R 1 + 1 [a]\n8,0 1 1 1266874889.709551606 1 D R 2 + 1 [a]\n", Options{},
			[]Event{{0, Read, 1024, 512}, {11, Read, 512, 512}}, "wrapped below zero"},
		{"flush and discard", "8,0 0 1 0.0 1 Q FWS [a]\n8,0 0 2 0.5 1 Q DS 2 + 1 [a]\n8,0 0 3 0.5 1 Q FWFS 3 + 1 [a]\n", Options{},
			[]Event{{0, Flush, 0, 0}, {second / 2, Trim, 1024, 512}, {second / 2, Write, 1536, 512}}, "the Q events"},
	} {
		events, summary, err := readAll(strings.NewReader(c.text), c.options)
		notes := strings.Join(summary.Notes, "\n")
		if err != nil || !slices.Equal(events, c.want) || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%s: got %v, notes %q, error %v", c.name, events, notes, err)
		}
	}
}

func TestBadInputIsExplained(t *testing.T) {
	const good = "0,h,0,Read,0,512,0\n"
	long := strings.Repeat(good, 50000)
	for text, want := range map[string]string{
		"":                             "empty",
		"hello\nworld\n":               "line 1: cannot tell the format",
		"1 1 4096 512\n2 1 8192 512\n": "--columns time,op",
		"1,R,0,512,90\n2,R,0,512,70\n3,W,0,512,80\n4,R,0,512,20\n": "--columns time,op",
		"1 8 0 0\n9 8 0 1\n9 x 0 2\n":                              `line 3: size "x"`,
		"time,op,offset,size\n":                                    "no reads or writes",
		"time,op,where,size\n1,R,0,1\n":                            "needs a column named offset",
		"time,op,offset,size\n1,0,0,1\n":                           `line 2: "0" is not a read`,
		"time,op,offset,size\n1,R,0,4,096\n":                       "line 2",
		"0,h,0,Raed,0,512,0\n" + good:                              `line 1: "Raed"`,
		"x,h,0,Read,0,512,0\n" + good:                              `line 1: time "x"`,
		good + "\r\n1,h,0,Read,-4,512,0\n":                         `line 3: offset "-4"`,
		good + "1,h,0,Read,32.000,512,0\n":                         `line 2: offset "32.000"`,
		good + "1.28E+17,h,0,Read,0,512,0\n":                       "line 2: time",
		good + "#N/A,h,0,Read,0,512,0\n":                           "line 2: time",
		good + "1,h,0,Read,0,51":                                   "has 6 fields, expected 7",
		good + "1,h,0,Read,0,9000000000,0\n":                       "beyond 4 GiB",
		good + "1,h,0,Read,2" + zeros + ",1,0":                     "beyond 1 EiB",
		good + "2" + zeros + ",h,0,Read,0,1,0":                     "over 100 years",
		good + "\x1b[2J\n":                                         `"\x1b[2J"`,
		good + strings.Repeat("9", 70000):                          "line 2: longer than",
		long + "oops\n":                                            "line 50001",
		gzipped(long)[:1000]:                                       "cut short",
		"fio version 3 iolog\n1 f seek 0 1\n":                      `line 2: "seek"`,
		"fio version 2 iolog\nf read\n":                            "needs an offset",
		"8,0 0 1 0.0 1 Q R 2 + 1 [a]\noops\n":                      "line 2",
		"8,0 0 1 0.0 1 Q R 2 +\n":                                  "expected SECTOR + COUNT",
		"\x07\x74\x61\x65\x00\x00\x00\x00\x00 ":                    "blkparse",
	} {
		if _, _, err := readAll(strings.NewReader(text), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", excerpt([]byte(text)), err, want)
		}
	}
	_, err := Open("testdata/msr.csv", Options{Device: "db_7"})
	if err == nil || !strings.Contains(err.Error(), `the trace has "db_0", "db_1"`) {
		t.Errorf("an unknown device gave %v", err)
	}
}

func TestBadColumnsAreExplained(t *testing.T) {
	for columns, want := range map[string]string{
		"time,op,offset":      "needs a column named size",
		"op,offset,size":      "does not have the 3 fields",
		"op,time,offset,size": `"1" is not a read`,
	} {
		if _, _, err := readAll(strings.NewReader("1,R,0,512\n"), Options{Columns: columns}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", columns, err, want)
		}
	}
}

const zeros = "000000000000000000"

func TestLongTraceIsSortedStably(t *testing.T) {
	const seed, count = 5, 3*runEntries + 100
	random := rand.New(rand.NewPCG(seed, 0))
	for name, timeOf := range map[string]func(i int) int{
		"in order":  func(i int) int { return i / 3 },
		"jittered":  func(i int) int { return i/3 + random.IntN(50) },
		"scattered": func(int) int { return random.IntN(1000) },
	} {
		t.Setenv("TMPDIR", t.TempDir())
		var text strings.Builder
		text.WriteString("0,h,0,Read,0,1,0\n")
		want := []Event{{0, Read, 0, 1}}
		for i := range count {
			ticks := timeOf(i)
			fmt.Fprintf(&text, "%d,h,0,Read,%d,1,0\n", ticks, i)
			want = append(want, Event{time.Duration(ticks) * filetimeTick, Read, int64(i), 1})
		}
		slices.SortStableFunc(want, func(a, b Event) int { return cmp.Compare(a.Time, b.Time) })
		if got, _, err := readAll(strings.NewReader(text.String()), Options{}); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s, seed %d: wrong order, or %v", name, seed, err)
		}
		if left, _ := os.ReadDir(os.TempDir()); len(left) > 0 {
			t.Errorf("%s: left %v behind", name, left)
		}
	}
}

func FuzzLoad(f *testing.F) {
	for _, text := range fixtures(f) {
		f.Add(text, false)
		f.Add(text, true)
	}
	f.Add(gzipped("time,op,size,lbn\n5,28,512,1\n5,2a,512,2\n"), false)
	f.Fuzz(func(t *testing.T, text string, skip bool) {
		events, summary, err := readAll(strings.NewReader(text), Options{SkipBadLines: skip})
		if err != nil {
			return
		}
		if int64(len(events)) != summary.Events || events[0].Time != 0 {
			t.Fatalf("%d events from time %v, but the summary has %d", len(events), events[0].Time, summary.Events)
		}
		for i, e := range events {
			inside := e.Offset >= 0 && e.Length > 0 && e.Offset+e.Length <= summary.SizeBytes
			if inside == (e.Op == Flush) || i > 0 && e.Time < events[i-1].Time {
				t.Fatalf("event %d is %+v in a volume of %d bytes", i, e, summary.SizeBytes)
			}
		}
	})
}

func TestOperationsThatAreDigitsOrBlank(t *testing.T) {
	const digits = "1538400000,0,8,0,1200\n1538400000,8,16,1,1200\n1538400001,24,8,0,1200\n"
	for name, c := range map[string]struct {
		text          string
		options       Options
		reads, writes int64
		refusal       string
	}{
		"Tencent's":            {text: digits, reads: 2, writes: 1},
		"named":                {text: digits, options: Options{Columns: "time,lba,sectors,op,volume", ReadOp: "1"}, reads: 1, writes: 2},
		"named, with no digit": {text: digits, options: Options{Columns: "time,lba,sectors,op,volume"}, refusal: "--read-op"},
		"another digit":        {text: digits, options: Options{ReadOp: "2"}, refusal: "0 or 1"},
		"not DiskSim's":        {text: "1,0,8,0,12\n2,8,8,1,12\n3,16,8,0,12\n4,24,8,0,12\n", refusal: "--columns"},
		"perf script's": {
			text:    "  77.000100: 8,0 RA 4096 () 16 + 8 [cat]\n  77.000200: 8,0 WFSM 4096 () 64 + 8 [jbd2]\n",
			options: Options{Columns: "time,device,op,-,-,lba,-,sectors,-"}, reads: 1, writes: 1,
		},
		"Systor's": {text: "Timestamp,Response,IOType,LUN,Offset,Size\n1.5,0.1,R,0,0,512\n1.6,,,0,512,512\n1.7,0.1,W,0,0,512\n", reads: 1, writes: 1},
	} {
		_, summary, err := readAll(strings.NewReader(c.text), c.options)
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) || summary.Reads != c.reads || summary.Writes != c.writes {
			t.Errorf("%s: %+v, %v", name, summary, err)
		}
	}
}
