package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"ssrd/internal/daemon/history"
	"ssrd/internal/daemon/unixsocket"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// ParentVariable holds the control socket of the server whose --run started us.
const ParentVariable = "SSRD_SERVER"

const (
	// statusTime allows for a server that is still opening its disks.
	statusTime     = time.Minute
	maxAnswerBytes = 16 << 20
	firstPoll      = 10 * time.Millisecond
	slowestPoll    = 250 * time.Millisecond
)

// Client talks to one server. It keeps no connection between calls.
type Client struct {
	path string
	http *http.Client
}

// NewClient returns a client for the control socket at path.
func NewClient(path string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return unixsocket.Dial(ctx, path) }
	return &Client{path: path, http: &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// Status asks the server how it is.
func (c *Client) Status(ctx context.Context) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTime)
	defer cancel()
	var status Status
	answer, err := c.call(ctx, http.MethodGet, "status", nil)
	if err == nil {
		err = json.Unmarshal(answer, &status)
	}
	return status.WithHealth(), err
}

// Fail takes a member out of service.
func (c *Client) Fail(ctx context.Context, slot int) error {
	_, err := c.send(ctx, "fail", request{Slot: slot})
	return err
}

// Replace starts a rebuild onto a disk, named as seen from this process's folder.
func (c *Client) Replace(ctx context.Context, slot int, disk string, options raid.ReplaceOptions) (result raid.Replacement, err error) {
	if disk, err = member.Absolute(disk); err != nil {
		return result, err
	}
	verb := "replace"
	if options.DryRun {
		verb = "check-replace"
	}
	answer, err := c.send(ctx, verb, request{Slot: slot, Disk: []byte(disk), Force: options.Force})
	return answer.Replacement, err
}

// CancelReplace calls off the swap of a slot's working member.
func (c *Client) CancelReplace(ctx context.Context, slot int) error {
	_, err := c.send(ctx, "cancel-replace", request{Slot: slot})
	return err
}

// FindSlot returns the slot of a member or successor, named as seen from this process's folder.
func (c *Client) FindSlot(ctx context.Context, disk string) (slot int, err error) {
	if disk, err = member.Absolute(disk); err != nil {
		return 0, err
	}
	answer, err := c.send(ctx, "find-slot", request{Disk: []byte(disk)})
	return answer.Slot, err
}

// Scrub starts reading and checking every member.
func (c *Client) Scrub(ctx context.Context, repair bool) (taskID int, err error) {
	answer, err := c.send(ctx, "scrub", request{Repair: repair})
	return answer.TaskID, err
}

// StopScrub returns once the running scrub has ended.
func (c *Client) StopScrub(ctx context.Context) error {
	_, err := c.send(ctx, "stop-scrub", request{})
	return err
}

// PauseScrub is StopScrub, but the next Scrub goes on from there.
func (c *Client) PauseScrub(ctx context.Context) error {
	_, err := c.send(ctx, "pause-scrub", request{})
	return err
}

// Clear forgets the errors and the wear of a slot's member, or else of a disk, or with neither of all disks.
func (c *Client) Clear(ctx context.Context, slot int, disk string) (cleared []history.Disk, err error) {
	if disk != "" {
		if disk, err = member.Absolute(disk); err != nil {
			return nil, err
		}
	}
	answer, err := c.send(ctx, "clear", request{Slot: slot, Disk: []byte(disk)})
	return answer.Disks, err
}

// FindSpare names a spare that works, as from any folder.
func (c *Client) FindSpare(ctx context.Context) (disk string, err error) {
	answer, err := c.send(ctx, "find-spare", request{})
	for _, d := range answer.Disks {
		disk = d.Path
	}
	return disk, err
}

// CheckGrow returns what the operator should know before Grow. A server that cannot tell gives nothing.
func (c *Client) CheckGrow(ctx context.Context, sizeBytes int64) (warnings []string) {
	answer, _ := c.send(ctx, "check-grow", request{SizeBytes: sizeBytes}) // Grow says why
	return answer.Warnings
}

// Salvage returns what each disk holds of the block at a volume offset.
func (c *Client) Salvage(ctx context.Context, offset int64) ([]raid.Remnant, error) {
	answer, err := c.send(ctx, "salvage", request{Offset: offset})
	return answer.Remnants, err
}

// Grow enlarges the volume to sizeBytes, or with 0 to all the room on its members.
func (c *Client) Grow(ctx context.Context, sizeBytes int64) error {
	_, err := c.send(ctx, "grow", request{SizeBytes: sizeBytes})
	return err
}

// TestEvent has the server run its --on-event command, and waits for that.
func (c *Client) TestEvent(ctx context.Context) error {
	_, err := c.send(ctx, "test-event", request{})
	return err
}

// Follow reports a task's progress until it has ended, and returns its result.
func (c *Client) Follow(ctx context.Context, taskID int, progress func(raid.Task, Status)) (raid.Task, error) {
	var uptimeSeconds float64
	for pause := firstPoll; ; pause = min(2*pause, slowestPoll) {
		status, err := c.Status(ctx)
		if err != nil {
			return raid.Task{}, err
		}
		i := slices.IndexFunc(status.Tasks, func(t raid.Task) bool { return t.ID == taskID })
		if i < 0 || status.Server.UptimeSeconds < uptimeSeconds {
			return raid.Task{}, errors.New("the server has restarted; see `ssrd status`")
		}
		uptimeSeconds = status.Server.UptimeSeconds
		if progress(status.Tasks[i], status); status.Tasks[i].State != raid.TaskRunning {
			return status.Tasks[i], nil
		}
		select {
		case <-ctx.Done():
			return raid.Task{}, ctx.Err()
		case <-time.After(pause):
		}
	}
}

func (c *Client) send(ctx context.Context, verb string, change request) (reply, error) {
	body, err := json.Marshal(change)
	if err != nil {
		return reply{}, err
	}
	answer, err := c.call(ctx, http.MethodPost, verb, body)
	if err != nil {
		return reply{}, err
	}
	var r reply
	err = json.Unmarshal(answer, &r)
	return r, err
}

func (c *Client) call(ctx context.Context, method, verb string, body []byte) ([]byte, error) {
	httpRequest, err := http.NewRequestWithContext(ctx, method, "http://ssrd/"+verb, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	httpRequest.Header.Set("Accept", jsonType)
	response, err := c.http.Do(httpRequest)
	if err != nil {
		return nil, c.explain(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode == http.StatusNotFound {
		return nil, fmt.Errorf("the server at %s is older than this command, and does not know the request %q; restart it", c.path, verb)
	}
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil || response.StatusCode == http.StatusOK {
		return answer, err
	}
	var refusal advice.Report
	if response.Header.Get("Content-Type") == jsonType && json.Unmarshal(answer, &refusal) == nil {
		return nil, refusal.Err()
	}
	return nil, errors.New(strings.TrimSpace(string(answer)))
}

func (c *Client) explain(err error) error {
	if urlError, ok := errors.AsType[*url.Error](err); ok {
		err = urlError.Err
	}
	if opError, ok := errors.AsType[*net.OpError](err); ok && opError.Op == "dial" {
		return fmt.Errorf("no server answers at %s (%w); check that it runs, and as which user", c.path, opError.Err)
	}
	return fmt.Errorf("no answer from %s (%w); the server may have stopped, or that is not its --control socket", c.path, err)
}
