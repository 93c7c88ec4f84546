package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// packagedVersion is set by the linker in packaged builds.
var packagedVersion string

func version() string {
	if packagedVersion != "" {
		return packagedVersion
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		return info.Main.Version
	}
	return "unknown"
}

// archivedCommit is filled in by git archive, as .gitattributes asks.
const archivedCommit = "$Format:%H$"

// commit names the source, and says so if that had uncommitted changes.
func commit() string {
	const shownDigits = 12
	settings := map[string]string{}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			settings[setting.Key] = setting.Value
		}
	}
	switch revision := settings["vcs.revision"]; {
	case !strings.HasPrefix(archivedCommit, "$"):
		return fmt.Sprintf("%.*s", shownDigits, archivedCommit)
	case settings["vcs.modified"] == "true":
		return fmt.Sprintf("%.*s with changes", shownDigits, revision)
	case revision != "":
		return fmt.Sprintf("%.*s", shownDigits, revision)
	}
	// Go records none under go run or -buildvcs=false. The source may have moved on since, so the answer says what it is.
	if _, source, _, _ := runtime.Caller(0); filepath.IsAbs(source) {
		if head, err := exec.Command("git", "-C", filepath.Dir(source), "rev-parse", "HEAD").Output(); err == nil {
			return fmt.Sprintf("%.*s, as its source folder has now", shownDigits, head)
		}
	}
	return "unknown"
}

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintf(cmd.OutOrStdout(), "ssrd %s (%s, %s/%s), commit %s\n", version(), runtime.Version(), runtime.GOOS, runtime.GOARCH, commit())
		},
	}
}
