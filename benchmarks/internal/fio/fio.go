// Package fio runs fio for the benchmarks, on the host or in a guest, and reads what it measured.
package fio

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Script runs fio with the script's arguments in an empty folder. It prints the report, and then each
// log after its name. The nbd engine puts a line for each connection before the report.
const Script = `fio --thread --group_reporting --output=report --output-format=json --eta=never --per_job_logs=0 \
	--disable_slat=1 --disable_clat=1 "$@" >&2 || { cat report >&2; exit 1; }
sed -n '/^{/,$p' report
for log in *_lat.log; do [ ! -f $log ] || { echo "${log%_lat.log}"; cat $log; }; done`

// Logged starts a job whose requests are logged. Slow loads take their figures from the log, because
// fio's own rate is off for jobs that wait long: each one's ramp ends at another time.
func Logged(name string) string { return "--name=" + name + " --write_lat_log=" + name + " " }

// For makes the jobs that follow run for a time.
func For(length time.Duration) string {
	return fmt.Sprintf("--time_based --runtime=%dms ", length.Milliseconds())
}

// Totals are fio's own figures for one direction.
type Totals struct {
	Requests  float64 `json:"total_ios"`
	PerSecond float64 `json:"iops"`
}

// Result is what one run of fio measured.
type Result struct {
	// Read and Write are of the first group of jobs.
	Read, Write Totals
	// Logs are those of the Logged jobs, by name.
	Logs map[string]Log
}

// Run runs Script in a folder that it makes.
func Run(ctx context.Context, folder, jobs string) (Result, error) {
	var complaints strings.Builder
	command := exec.CommandContext(ctx, "sh", append([]string{"-c", Script, "fio"}, strings.Fields(jobs)...)...)
	command.Dir, command.Stderr = folder, &complaints
	// fio is the shell's child, and must not outlive an interrupted benchmark.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	if err := os.Mkdir(folder, 0o700); err != nil {
		return Result{}, err
	}
	output, err := command.Output()
	if err != nil {
		return Result{}, fmt.Errorf("fio %s: %w: %s", jobs, err, &complaints)
	}
	return Parse(string(output))
}

// Parse reads what Script prints.
func Parse(text string) (Result, error) {
	var report struct {
		Jobs []struct{ Read, Write Totals }
	}
	decoder := json.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&report); err != nil {
		return Result{}, fmt.Errorf("fio's report: %w", err)
	}
	if len(report.Jobs) == 0 {
		return Result{}, errors.New("fio's report has no job")
	}
	logs, err := parseLogs(text[decoder.InputOffset():])
	return Result{report.Jobs[0].Read, report.Jobs[0].Write, logs}, err
}
