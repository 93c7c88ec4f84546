package control

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// folders lists where this user's servers appear, the preferred place first.
// There are several because a login, sudo, cron and systemd each give the same
// user another environment. If XDG_RUNTIME_DIR is not the login's usual folder,
// the user wants these servers kept apart, so only that folder is listed.
func folders() []string {
	uid := os.Geteuid()
	login := fmt.Sprintf("/run/user/%d", uid)
	if chosen := filepath.Clean(os.Getenv("XDG_RUNTIME_DIR")); chosen != login && filepath.IsAbs(chosen) && isOurs(os.Stat(chosen)) {
		return []string{filepath.Join(chosen, "ssrd")}
	}
	return standardFolders(uid)
}

func standardFolders(uid int) []string {
	all := []string{fmt.Sprintf("/run/user/%d/ssrd", uid), fmt.Sprintf("/tmp/ssrd-%d", uid)}
	if uid == 0 {
		return slices.Insert(all, 0, "/run/ssrd")
	}
	return all
}

func isOurs(info fs.FileInfo, err error) bool {
	return err == nil && info.IsDir() && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid()
}

// isPrivate is false for a folder in which another user could plant a socket.
func isPrivate(folder string) bool {
	info, err := os.Lstat(folder)
	return isOurs(info, err) && info.Mode().Perm()&0o022 == 0
}

// Folder makes this user's runtime folder, if need be.
func Folder() (string, error) {
	var failures []error
	for _, folder := range folders() {
		err := os.Mkdir(folder, 0o700)
		if isPrivate(folder) {
			return folder, nil
		}
		if errors.Is(err, fs.ErrExist) {
			err = fmt.Errorf("%s is not a folder that only you can write to", folder)
		}
		failures = append(failures, err)
	}
	return "", fmt.Errorf("there is no place for the control socket; name one with --control: %w", errors.Join(failures...))
}

// socketsIn lists a folder's sockets, live or not, and its links to others.
func socketsIn(folder string) []string {
	if !isPrivate(folder) {
		return nil
	}
	entries, _ := os.ReadDir(folder)
	var paths []string
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".sock" {
			paths = append(paths, filepath.Join(folder, entry.Name()))
		}
	}
	return paths
}
