// Command ssrd serves disks as one RAID 0 or RAID 10 volume over NBD, reading
// ahead for the sequential streams that it finds in interleaved traffic.
package main

import (
	"errors"
	"fmt"
	"os"

	"ssrd/internal/base/printable"
)

// exitStatus ends the program with that status and no further message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

func main() {
	cmd, err := newRootCommand().ExecuteC()
	if err == nil {
		return
	}
	var status exitStatus
	if errors.As(err, &status) {
		os.Exit(int(status))
	}
	fmt.Fprintln(os.Stderr, "ssrd:", printable.Message(completeAdvice(cmd, err).Error()))
	os.Exit(1)
}
