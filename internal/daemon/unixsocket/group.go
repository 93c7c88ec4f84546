package unixsocket

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// Share opens a socket from Listen to a group, given by its name or number.
func Share(path, group string) error {
	id, err := GroupFor(path, group)
	if err != nil {
		return err
	}
	if err := os.Lchown(path, -1, id); err != nil {
		return fmt.Errorf("%w; only root or one of its members can give a socket to the group %s", err, group)
	}
	return os.Chmod(path, 0o660)
}

// GroupFor looks up a group, and requires that it may enter the folder of a socket.
func GroupFor(path, group string) (id int, err error) {
	number := group
	if found, err := user.LookupGroup(group); err == nil {
		number = found.Gid
	}
	parsed, err := strconv.ParseUint(number, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("/etc/group has no group %q; give its number if it comes from elsewhere", group)
	}
	const groupEnters, othersEnter = 0o010, 0o001
	folder := filepath.Dir(path)
	// With an access list, the bits for the group are the most that the list grants to anyone.
	if info, err := os.Stat(folder); err == nil && info.Mode()&(groupEnters|othersEnter) == 0 {
		return 0, fmt.Errorf("only user %d can enter %s, so the group could not reach the socket; put it in another folder", info.Sys().(*syscall.Stat_t).Uid, folder)
	}
	return int(parsed), nil
}
