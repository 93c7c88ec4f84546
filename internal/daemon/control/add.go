package control

import (
	"context"
	"net/http"

	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// Adder is the part of a Server that gives its array more members.
type Adder interface {
	Add(disks []string, options raid.AddOptions) (raid.Addition, error)
	PauseAdd() error
	ResumeAdd() (taskID int, err error)
}

func handleAdditions(mux *http.ServeMux, server Adder) {
	for route, dryRun := range map[string]bool{"POST /add": false, "POST /check-add": true} {
		mux.Handle(route, draining(func(_ context.Context, r request) (reply, error) {
			result, err := server.Add(r.diskNames(), raid.AddOptions{Force: r.Force, DryRun: dryRun})
			return reply{Replacement: raid.Replacement{TaskID: result.TaskID, Effects: result.Effects}, SizeBytes: result.SizeBytes}, err
		}))
	}
	mux.Handle("POST /pause-add", action(func(request) (reply, error) { return reply{}, server.PauseAdd() }))
	mux.Handle("POST /resume-add", action(func(request) (reply, error) { return started(server.ResumeAdd()) }))
}

// Add gives the array more members, named as seen from this process's folder, and starts the restripe.
func (c *Client) Add(ctx context.Context, disks []string, options raid.AddOptions) (result raid.Addition, err error) {
	r, verb := request{Force: options.Force}, "add"
	if r.Disks, err = locateAll(disks); err != nil {
		return result, err
	}
	if options.DryRun {
		verb = "check-add"
	}
	answer, err := c.send(ctx, verb, r)
	return raid.Addition{TaskID: answer.TaskID, SizeBytes: answer.SizeBytes, Effects: answer.Effects}, err
}

// PauseAdd returns once the restripe has stopped.
func (c *Client) PauseAdd(ctx context.Context) error {
	_, err := c.send(ctx, "pause-add", request{})
	return err
}

// ResumeAdd goes on with the restripe, unless it is running.
func (c *Client) ResumeAdd(ctx context.Context) (taskID int, err error) {
	answer, err := c.send(ctx, "resume-add", request{})
	return answer.TaskID, err
}

func locateAll(disks []string) (located [][]byte, err error) {
	for _, disk := range disks {
		if disk, err = member.Absolute(disk); err != nil {
			return nil, err
		}
		located = append(located, []byte(disk))
	}
	return located, nil
}

func (r request) diskNames() (names []string) {
	for _, disk := range r.Disks {
		names = append(names, string(disk))
	}
	return names
}
