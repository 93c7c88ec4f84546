package control

import (
	"time"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/health"
	"ssrd/internal/daemon/history"
	"ssrd/nbd"
	"ssrd/raid"
)

// Status is what `ssrd status --json` prints.
type Status struct {
	raid.Status
	array.Stats
	// CacheDisks is nil without --cache-disks.
	CacheDisks *cachedisk.Status `json:"cache_disks,omitempty"`
	Server     ServerStatus      `json:"server"`
	Health     health.Report     `json:"health"`
	// Disks says who the members, successors, spares and cache disks are.
	Disks []history.Disk `json:"disks"`
	// Activity is that of the volume's clients.
	Activity raid.Activity `json:"activity"`
}

// WithHealth judges the status of a server that is too old to do so itself.
func (s Status) WithHealth() Status {
	if s.Health.Level == "" {
		s.Health = health.Judge(health.Facts{Volume: s.Status, Cache: s.CacheDisks, Disks: s.Disks, Now: time.Now()})
	}
	return s
}

// ServerStatus describes the process and its clients.
type ServerStatus struct {
	Version       string          `json:"version"`
	UptimeSeconds float64         `json:"uptime_seconds"`
	URIs          []string        `json:"uris"`
	Device        string          `json:"device,omitempty"`
	Clients       nbd.ServerStats `json:"clients"`
}

// request is the body of every POST. A server ignores keys that it does not know, so a
// request that an older one would misread gets a route of its own.
type request struct {
	Slot   int    `json:"slot"`
	Disk   []byte `json:"disk,omitempty"` // a file's name need not be UTF-8
	Force  bool   `json:"force,omitempty"`
	Repair bool   `json:"repair,omitempty"`
	// SizeBytes is 0 for all the room that the members have.
	SizeBytes int64 `json:"size_bytes,omitempty"`
	Offset    int64 `json:"offset,omitempty"`
	// Disks are new members, or new cache disks. Disk is then the one that those replace, if any.
	Disks      [][]byte       `json:"disks,omitempty"`
	CacheMode  cachedisk.Mode `json:"cache_mode,omitempty"`
	Unmirrored bool           `json:"cache_unmirrored,omitempty"`
}

// reply is the answer to a request that was accepted.
type reply struct {
	// Replacement has the ID of any task that was started.
	raid.Replacement
	Slot     int            `json:"slot,omitempty"`
	Remnants []raid.Remnant `json:"remnants,omitempty"`
	Disks    []history.Disk `json:"disks,omitempty"`
	Warnings []string       `json:"warnings,omitempty"`
	// SizeBytes is what the volume will have once members have been added.
	SizeBytes int64 `json:"size_bytes,omitempty"`
}
