package member

import (
	"context"
	"errors"
	"fmt"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

const (
	connectTimeout = 10 * time.Second
	// The pause between tries to reconnect doubles from the first to the last.
	firstReconnectPause = 100 * time.Millisecond
	lastReconnectPause  = 5 * time.Second
	// serverRestartTime is an outage that costs an idle array nothing.
	serverRestartTime = 3 * time.Second
)

// stayConnected replaces each session when it has ended and its calls have completed.
func (d *remote) stayConnected(ctx context.Context, s *session) {
	defer close(d.stopped)
	for s != nil {
		select {
		case <-ctx.Done():
			_ = s.client.Close() // it reports nothing
			return
		case <-s.client.Done():
		}
		d.mu.Lock()
		d.noteLinkDown(s)
		d.mu.Unlock()
		s = d.replace(ctx, s)
	}
}

// replace returns the next session, or nil once the device is closed.
func (d *remote) replace(ctx context.Context, ended *session) *session {
	reason := ended.client.Err()
	if ended.renewing.Load() {
		client, err := d.connect(ctx, d.recognise)
		if reason = err; err == nil {
			defer close(ended.retried)
			return d.install(client)
		}
	}
	close(ended.retried)
	d.options.Logger.Warn("lost the connection to a member", "disk", d.info.Name, "error", reason)
	client := d.reconnect(ctx)
	if client == nil {
		return nil
	}
	defer d.options.Logger.Info("reconnected to a member", "disk", d.info.Name)
	return d.install(client)
}

func (d *remote) install(client *nbd.Client) *session {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.session = d.newSession(client)
	return d.session
}

// LinkState implements blockdev.Reconnecting.
func (d *remote) LinkState() blockdev.LinkState { return blockdev.LinkState(d.linkState.Load()) }

// reconnect returns nil once the device is closed.
func (d *remote) reconnect(ctx context.Context) *nbd.Client {
	d.linkState.Store(int32(blockdev.LinkBroken))
	defer d.linkState.Store(int32(blockdev.LinkUp))
	brokenAt, warned := time.Now(), false
	for pause := firstReconnectPause; ; pause = min(2*pause, lastReconnectPause) {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		client, err := d.connect(ctx, d.recognise)
		if err == nil {
			return client
		}
		if time.Since(brokenAt) >= serverRestartTime {
			d.linkState.Store(int32(blockdev.LinkLost))
		}
		if !warned && !errors.Is(err, ErrAbsent) {
			warned = true
			d.options.Logger.Error("will not use what now answers for a member", "disk", d.info.Name, "error", err)
		}
	}
}

// Grow cannot extend an export. NBD gives the size only in the handshake, so Grow
// connects anew unless the present connection already has wantBytes.
func (d *remote) Grow(wantBytes int64) (sizeBytes int64, err error) {
	d.growing <- struct{}{}
	defer func() { <-d.growing }()
	if wantBytes <= 0 || wantBytes > d.adoptSize() {
		if err = d.renew(); err != nil {
			err = fmt.Errorf("measure %s: %w", d.info.Name, err)
		}
	}
	return d.adoptSize(), err
}

func (d *remote) adoptSize() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	// An ended session may be larger than the one that is about to replace it.
	if client := d.session.client; client.Err() == nil {
		d.sizeBytes.Store(max(d.sizeBytes.Load(), d.usableBytes(client.Info())))
	}
	return d.sizeBytes.Load()
}

// renew replaces the connection while requests wait. The old one is flushed first, and
// closed before the new one is made, because a server may allow only one client.
func (d *remote) renew() error {
	defer d.lockAndResume()
	s, unflushed, err := d.pause()
	if err == nil && unflushed {
		err = s.flush()
	}
	if err != nil {
		return err
	}
	s.renewing.Store(true)
	_ = s.client.Close() // it reports nothing
	select {
	case <-s.retried:
	case <-d.stopped:
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.session == s {
		return blockdev.ErrDisconnected
	}
	return nil
}

// pause holds new requests, and waits for those in flight.
func (d *remote) pause() (s *session, unflushed bool, err error) {
	patience := time.AfterFunc(connectTimeout, d.lockAndResume)
	defer patience.Stop()
	d.mu.Lock()
	defer d.mu.Unlock()
	for d.paused = true; d.paused && d.inFlight > 0; {
		d.changed.Wait()
	}
	switch {
	case !d.paused:
		return nil, false, errors.New("its requests in flight did not end")
	case d.ledger.hasUnreportedLoss():
		return nil, false, blockdev.ErrWritesLost
	case d.session.client.Err() != nil:
		return nil, false, blockdev.ErrDisconnected
	}
	changes := d.ledger.unflushed()
	return d.session, changes.last > changes.after, nil
}

// resume ends a pause. It needs d.mu.
func (d *remote) resume() {
	d.paused = false
	d.changed.Broadcast()
}

func (d *remote) lockAndResume() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.resume()
}
