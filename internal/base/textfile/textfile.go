// Package textfile reads a short text file, however an editor has saved it.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxBytes is the longest that a file may be.
const MaxBytes = 1 << 20

// Read returns a file as UTF-8 with Unix line ends and no byte-order mark.
func Read(path string) ([]byte, error) {
	raw, err := readBounded(path)
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, pathError.Err
	} else if err != nil {
		return nil, err
	}
	text, err := encodingOf(raw).NewDecoder().Bytes(raw)
	if err != nil {
		return nil, err
	}
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)))
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is not UTF-8 text; save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, MaxBytes+1))
	if len(raw) > MaxBytes {
		return nil, errors.New("it is over 1 MiB; is it the right file?")
	}
	return raw, err
}

// encodingOf goes by the byte-order mark or, as YAML prescribes, by where the
// zero bytes of an ASCII first character fall.
func encodingOf(raw []byte) encoding.Encoding {
	begins := func(offset int, mark string) bool {
		return len(raw) > offset && bytes.HasPrefix(raw[offset:], []byte(mark))
	}
	switch {
	case begins(0, "\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case begins(2, "\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case begins(0, "\xfe\xff"), begins(0, "\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case begins(0, "\xff\xfe"), begins(1, "\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}
