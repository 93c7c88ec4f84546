// Package overlay builds programs from changed copies of source files, through the go
// command's -overlay flag. The files themselves are never written.
package overlay

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Edit replaces a text that occurs exactly once in a file.
type Edit struct {
	File     string // with slashes, relative to the root given to Apply
	Old, New string
}

// Files holds, by absolute path, the text that a build sees in place of a file's own.
type Files map[string]string

// Apply makes the edit in the overlay's copy of the file.
func (f Files) Apply(root string, edit Edit) error {
	path := filepath.Join(root, filepath.FromSlash(edit.File))
	text, changed := f[path]
	if !changed {
		original, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		text = string(original)
	}
	if count := strings.Count(text, edit.Old); count != 1 {
		return fmt.Errorf("%s has %q %d times, not once", path, edit.Old, count)
	}
	f[path] = strings.Replace(text, edit.Old, edit.New, 1)
	return nil
}

// Write stores the overlay in a directory, and returns the path to give to -overlay. Files are
// named for their contents, so any number of builds can share the directory.
func (f Files) Write(directory string) (string, error) {
	if err := os.MkdirAll(directory, 0o755); err != nil {
		return "", err
	}
	replace := map[string]string{}
	for path, text := range f {
		stored, err := store(directory, filepath.Base(path), []byte(text))
		if err != nil {
			return "", err
		}
		replace[path] = stored
	}
	index, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	return store(directory, "overlay.json", index)
}

// store renames the file into place, so that a build never reads half of it.
func store(directory, name string, contents []byte) (string, error) {
	digest := sha256.Sum256(contents)
	path := filepath.Join(directory, fmt.Sprintf("%x-%s", digest[:8], name))
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	file, err := os.CreateTemp(directory, "partial")
	if err != nil {
		return "", err
	}
	_, err = file.Write(contents)
	if err := errors.Join(err, file.Close()); err != nil {
		return "", errors.Join(err, os.Remove(file.Name()))
	}
	return path, os.Rename(file.Name(), path)
}
