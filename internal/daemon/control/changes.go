package control

import (
	"context"
	"errors"
	"net/http"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// Changer is the part of a Server that changes its cache disks and spares.
type Changer interface {
	ChangeCache(ctx context.Context, change cachedisk.Change) ([]raid.Effect, error)
	IsCacheDisk(disk string) bool
	FailCacheDisk(ctx context.Context, disk string) error
	CheckUncache() ([]raid.Effect, error)
	Uncache(ctx context.Context) error
	AddSpare(disk string) error
	RemoveSpare(disk string) error
}

func handleChanges(mux *http.ServeMux, server Changer) {
	for route, dryRun := range map[string]bool{"POST /cache": false, "POST /check-cache": true} {
		mux.Handle(route, draining(func(ctx context.Context, r request) (answer reply, err error) {
			change := cachedisk.Change{Old: string(r.Disk), Disks: r.diskNames(), Mode: r.CacheMode, Unmirrored: r.Unmirrored, Force: r.Force, DryRun: dryRun}
			answer.Effects, err = server.ChangeCache(ctx, change)
			return answer, err
		}))
	}
	mux.Handle("POST /find-cache-disk", action(func(r request) (reply, error) {
		if !server.IsCacheDisk(string(r.Disk)) {
			return reply{}, errors.New("that is no cache disk")
		}
		return reply{}, nil
	}))
	mux.Handle("POST /fail-cache-disk", draining(func(ctx context.Context, r request) (reply, error) {
		return reply{}, server.FailCacheDisk(ctx, string(r.Disk))
	}))
	mux.Handle("POST /check-uncache", action(func(request) (answer reply, err error) {
		answer.Effects, err = server.CheckUncache()
		return answer, err
	}))
	mux.Handle("POST /uncache", draining(func(ctx context.Context, _ request) (reply, error) { return reply{}, server.Uncache(ctx) }))
	mux.Handle("POST /add-spare", action(func(r request) (reply, error) { return reply{}, server.AddSpare(string(r.Disk)) }))
	mux.Handle("POST /remove-spare", action(func(r request) (reply, error) { return reply{}, server.RemoveSpare(string(r.Disk)) }))
}

// draining is an action that waits for hard disks to take a log or a table, which can outlast any limit on an answer.
type draining func(context.Context, request) (reply, error)

func (act draining) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Time{})
	action(func(change request) (reply, error) { return act(r.Context(), change) }).ServeHTTP(w, r)
}

// ChangeCache returns once the server uses the disks. Here and below, disks are named as seen from this process's folder.
func (c *Client) ChangeCache(ctx context.Context, change cachedisk.Change) ([]raid.Effect, error) {
	r, verb := request{CacheMode: change.Mode, Unmirrored: change.Unmirrored, Force: change.Force}, "cache"
	var err error
	if r.Disks, err = locateAll(change.Disks); err != nil {
		return nil, err
	}
	if change.Old != "" {
		located, err := member.Absolute(change.Old)
		if err != nil {
			return nil, err
		}
		r.Disk = []byte(located)
	}
	if change.DryRun {
		verb = "check-cache"
	}
	answer, err := c.send(ctx, verb, r)
	return answer.Effects, err
}

// IsCacheDisk is false also if the server cannot tell.
func (c *Client) IsCacheDisk(ctx context.Context, disk string) bool {
	return c.sendDisk(ctx, "find-cache-disk", disk) == nil
}

// FailCacheDisk returns once the disk may be pulled.
func (c *Client) FailCacheDisk(ctx context.Context, disk string) error {
	return c.sendDisk(ctx, "fail-cache-disk", disk)
}

// AddSpare gives the array a hot spare.
func (c *Client) AddSpare(ctx context.Context, disk string) error {
	return c.sendDisk(ctx, "add-spare", disk)
}

// RemoveSpare takes one away.
func (c *Client) RemoveSpare(ctx context.Context, disk string) error {
	return c.sendDisk(ctx, "remove-spare", disk)
}

// Uncache returns once the server has drained its log and detached its cache disks.
func (c *Client) Uncache(ctx context.Context) error {
	_, err := c.send(ctx, "uncache", request{})
	return err
}

// CheckUncache says what Uncache would do.
func (c *Client) CheckUncache(ctx context.Context) ([]raid.Effect, error) {
	answer, err := c.send(ctx, "check-uncache", request{})
	return answer.Effects, err
}

func (c *Client) sendDisk(ctx context.Context, verb, disk string) error {
	located, err := member.Absolute(disk)
	if err == nil {
		_, err = c.send(ctx, verb, request{Disk: []byte(located)})
	}
	return err
}
