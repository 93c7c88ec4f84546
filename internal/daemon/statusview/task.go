package statusview

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/control"
	"ssrd/raid"
)

// plainInterval is how often progress is written where there is no terminal.
const plainInterval = 10 * time.Second

// FollowTask shows a task's progress until it ends: as a bar on a terminal, and
// elsewhere as a line now and then.
func FollowTask(ctx context.Context, client *control.Client, taskID int, output io.Writer) (task raid.Task, err error) {
	showProgress(output, func(report func(raid.Task)) {
		task, err = client.Follow(ctx, taskID, func(task raid.Task, status control.Status) { report(withHoldup(task, status.Restripe)) })
	})
	return task, err
}

// withHoldup gives a restripe that is running the reason for which it stands still, as its Error.
func withHoldup(task raid.Task, restripe *raid.RestripeStatus) raid.Task {
	if task.Kind == raid.TaskRestripe && task.State == raid.TaskRunning && restripe != nil {
		task.Error = cmp.Or(restripe.Problem, restripe.Waiting)
	}
	return task
}

// showProgress shows what work reports, until it returns.
func showProgress(output io.Writer, work func(report func(raid.Task))) {
	if !isTerminal(output) {
		last := time.Now()
		work(func(task raid.Task) {
			if time.Since(last) >= plainInterval {
				last = time.Now()
				fmt.Fprintln(output, progressLine(task))
			}
		})
		return
	}
	var latest atomic.Pointer[raid.Task]
	latest.Store(&raid.Task{Kind: "Starting", Slot: -1})
	label := func(text func(raid.Task) string) decor.Decorator {
		return decor.Any(func(decor.Statistics) string { return text(*latest.Load()) })
	}
	display := mpb.New(mpb.WithOutput(output), mpb.WithWidth(80))
	bar := display.AddBar(0, mpb.PrependDecorators(label(taskName)), mpb.AppendDecorators(label(progress)))
	defer display.Wait()
	defer bar.Abort(true)
	work(func(task raid.Task) {
		latest.Store(&task)
		bar.SetTotal(task.TotalBytes, false)
		bar.SetCurrent(task.DoneBytes)
	})
}

func taskName(task raid.Task) string {
	switch task.Kind {
	case raid.TaskScrub:
		return "Scrub"
	case raid.TaskRestripe:
		return "Restripe"
	case raid.TaskRebuild:
		return fmt.Sprintf("Rebuild of slot %d", task.Slot)
	case raid.TaskResync:
		return fmt.Sprintf("Resync of slot %d", task.Slot)
	}
	return string(task.Kind)
}

func progress(task raid.Task) string {
	text := fmt.Sprintf("%s of %s", percent(task.DoneBytes, task.TotalBytes), bytesize.Format(task.TotalBytes))
	if task.Error != "" {
		return text + "; " + printable.Text(task.Error)
	}
	if task.RemainingSeconds > 0 {
		text += fmt.Sprintf(", %s left", duration(math.Ceil(task.RemainingSeconds)))
	}
	return text
}

func progressLine(task raid.Task) string { return taskName(task) + ": " + progress(task) }

// Succeeded is false for a task that did not finish, or that left something wrong.
func Succeeded(task raid.Task) bool {
	return task.State == raid.TaskDone && task.MismatchBytes == task.RepairedBytes && task.UnreadableBytes == 0
}

// Outcome says how a task ended, and what to do about it.
func Outcome(task raid.Task) string {
	text := taskName(task)
	switch {
	case task.State == raid.TaskFailed:
		return text + " did not finish: " + printable.Text(task.Error)
	case task.Kind == raid.TaskScrub:
		return text + ": " + scrubFindings(raid.ScrubResult{MismatchBytes: task.MismatchBytes, RepairedBytes: task.RepairedBytes, UnreadableBytes: task.UnreadableBytes})
	case task.UnreadableBytes > 0:
		return fmt.Sprintf("%s finished, but %s had no good copy", text, bytesize.Format(task.UnreadableBytes))
	}
	return text + " finished"
}

func scrubFindings(r raid.ScrubResult) string {
	var parts []string
	if r.RepairedBytes > 0 {
		parts = append(parts, "repaired "+bytesize.Format(r.RepairedBytes))
	}
	if r.UnreadableBytes > 0 {
		parts = append(parts, bytesize.Format(r.UnreadableBytes)+" had no good copy")
	}
	if left := r.MismatchBytes - r.RepairedBytes; left > 0 {
		parts = append(parts, bytesize.Format(left)+" differ between mirrors; `ssrd scrub --repair` makes them equal")
	}
	return cmp.Or(strings.Join(parts, "; "), "no differences or damage")
}

func lastScrub(r raid.ScrubResult) string {
	return r.Ended.Format(time.RFC3339) + ", " + scrubFindings(r)
}
