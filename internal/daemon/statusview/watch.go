package statusview

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/mattn/go-runewidth"
	"golang.org/x/term"

	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
	"ssrd/raid"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	goHome      = "\x1b[H"
	clearRow    = "\x1b[2K"
	clearBelow  = "\x1b[J"
)

// Source fetches a status.
type Source func(context.Context) (control.Status, error)

func isTerminal(output io.Writer) bool {
	file, ok := output.(*os.File)
	return ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

// Show writes the page once.
func Show(page Page, output io.Writer) error {
	text := page.String()
	if isTerminal(output) {
		text = colourState(text)
	}
	_, err := fmt.Fprint(output, text)
	return err
}

// colourState colours a page's first word, unless NO_COLOR is set.
func colourState(text string) string {
	const red, green, yellow = 31, 32, 33
	word, rest, _ := strings.Cut(text, "  ")
	if os.Getenv("NO_COLOR") != "" {
		return text
	}
	colours := map[string]int{stateWord(raid.StateClean): green, stateWord(raid.StateFailed): red, health.Damaged: red}
	return fmt.Sprintf("\x1b[1;%dm%s\x1b[0m  %s", cmp.Or(colours[word], yellow), word, rest)
}

// Poll calls show at every interval until ctx ends or show fails. Only the first
// fetch must succeed, so that a watch outlasts a restart of the server.
func Poll(ctx context.Context, source Source, interval time.Duration, show func(control.Status, error) error) error {
	status, err := source(ctx)
	if err != nil {
		return err
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		if err := show(status, err); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-ticker.C:
			status, err = source(ctx)
		}
	}
	return nil
}

// Watch redraws the page, with rates, until ctx ends.
func Watch(ctx context.Context, source Source, choice string, interval time.Duration, output io.Writer) error {
	draw := func(text string) error {
		_, err := fmt.Fprintln(output, text)
		return err
	}
	if isTerminal(output) {
		fmt.Fprint(output, enterScreen)
		defer fmt.Fprint(output, leaveScreen)
		draw = func(text string) error { return redraw(output.(*os.File), text, interval) }
	}
	var before *control.Status
	return Poll(ctx, source, interval, func(now control.Status, err error) error {
		if err != nil {
			before = nil
			return draw("NO SERVER  " + err.Error() + "\n")
		}
		page := Page{Now: now, Choice: choice}
		if before != nil && before.UUID == now.UUID && len(before.Members) == len(now.Members) && before.Server.UptimeSeconds < now.Server.UptimeSeconds {
			page.Before = before
		}
		before = &now
		return draw(page.String())
	})
}

func redraw(terminal *os.File, text string, interval time.Duration) error {
	rows := strings.Split(text, "\n")
	width, height, err := term.GetSize(int(terminal.Fd()))
	if err != nil || width == 0 || height == 0 { // as on a serial line
		width, height = 80, 24
	}
	footer := fmt.Sprintf("%s, every %s. Ctrl-C ends.", time.Now().Format(time.TimeOnly), interval)
	rows = append(rows[:min(len(rows), height-1)], footer)
	for i, row := range rows {
		rows[i] = runewidth.Truncate(row, width, ">")
	}
	rows[0] = colourState(rows[0])
	_, err = fmt.Fprint(terminal, goHome+clearRow+strings.Join(rows, "\r\n"+clearRow)+clearBelow)
	return err
}
