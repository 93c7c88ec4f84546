package control

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"ssrd/internal/base/printable"
	"ssrd/internal/base/shellquote"
)

// Find returns a client for the only server that this user runs.
func Find(ctx context.Context) (*Client, error) {
	switch paths := liveSockets(); len(paths) {
	case 0:
		advice := "start one with `ssrd serve`, or name its socket with --control"
		if os.Geteuid() != 0 {
			advice += "; a server that root runs needs sudo"
		}
		return nil, fmt.Errorf("no server is running (looked in %s): %s", strings.Join(folders(), ", "), advice)
	case 1:
		return NewClient(paths[0]), nil
	default:
		message := fmt.Sprintf("%d servers are running; choose one:", len(paths))
		for _, path := range paths {
			message += "\n  " + choice(path) + describe(ctx, path)
		}
		return nil, errors.New(message)
	}
}

// FindNamed returns a client for the array of the unit ssrd@NAME.service, which listens on
// NAME.sock in a runtime folder. The unit's whole name works too.
func FindNamed(name string) (*Client, error) {
	if instance, isUnit := strings.CutPrefix(name, "ssrd@"); isUnit {
		name = strings.TrimSuffix(instance, ".service")
	}
	if name == "" || strings.Contains(name, "/") {
		return nil, fmt.Errorf("%q is not an array's name; give the NAME of ssrd@NAME, or a socket's path with --control", name)
	}
	var others string
	for _, path := range liveSockets() {
		if arrayName(path) == name {
			return NewClient(path), nil
		}
		others += "\n  " + choice(path)
	}
	advice := "see `" + shellquote.Join("systemctl", "status", "ssrd@"+name) + "`"
	if os.Geteuid() != 0 {
		advice += ", and use sudo"
	}
	if others != "" {
		advice += ". These are running:" + others
	}
	return nil, fmt.Errorf("no array named %q is running (looked in %s); %s", name, strings.Join(folders(), ", "), advice)
}

// unnamedSocket matches the names that Listen makes up.
var unnamedSocket = regexp.MustCompile(`^\d+-[a-z2-7]{4}$`)

// arrayName is empty for a socket outside the runtime folders.
func arrayName(path string) string {
	name, isSocket := strings.CutSuffix(filepath.Base(path), ".sock")
	if !isSocket || !slices.Contains(folders(), filepath.Dir(path)) {
		return ""
	}
	return name
}

// choice gives the flag that picks a server.
func choice(path string) string {
	if name := arrayName(path); name != "" && !unnamedSocket.MatchString(name) {
		return shellquote.Join("--array", name)
	}
	return shellquote.Join("--control", path)
}

// Choice is the flag that a command needs to reach this server, and is empty if it is the only one.
func (c *Client) Choice() string {
	path, err := filepath.Abs(c.path)
	if err != nil || slices.Equal(liveSockets(), []string{path}) {
		return ""
	}
	return choice(path)
}

// serverCommand matches the start of a command that talks to a server.
var serverCommand = regexp.MustCompile(`\bssrd (status|fail|replace|scrub|salvage|grow|add|cache|uncache|spare|clear)\b`)

// Choosing puts a Choice into the commands that a text of ssrd's own suggests.
func Choosing(choice, text string) string {
	if choice == "" {
		return text
	}
	return serverCommand.ReplaceAllStringFunc(text, func(command string) string { return command + " " + choice })
}

func liveSockets() []string {
	var paths []string
	for _, folder := range folders() {
		for _, path := range socketsIn(folder) {
			if target, err := os.Readlink(path); err == nil {
				path = target
			}
			if !slices.Contains(paths, path) && isLive(path) {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

func describe(ctx context.Context, path string) string {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	status, err := NewClient(path).Status(ctx)
	if err != nil {
		return ""
	}
	var disks []string
	for _, member := range status.Members {
		disks = append(disks, printable.Text(member.Path))
	}
	return "  # " + strings.Join(disks, ", ")
}
