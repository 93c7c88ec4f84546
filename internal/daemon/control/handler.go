package control

import (
	"encoding/json"
	"net/http"

	"ssrd/internal/daemon/history"
	"ssrd/internal/disk/advice"
	"ssrd/raid"
)

const (
	maxRequestBytes = 64 << 10
	jsonType        = "application/json"
)

// Server is the running array, as the handler needs it.
type Server interface {
	Changer
	Adder
	Status() Status
	Fail(slot int) error
	Replace(slot int, disk string, options raid.ReplaceOptions) (raid.Replacement, error)
	CancelReplace(slot int) error
	Scrub(repair bool) (taskID int, err error)
	StopScrub() error
	PauseScrub() error
	Clear(slot int, disk string) ([]history.Disk, error)
	UsableSpare() (string, error)
	CheckGrow(sizeBytes int64) (warnings []string)
	Salvage(offset int64) ([]raid.Remnant, error)
	Grow(sizeBytes int64) error
	FindSlot(disk string) (slot int, err error)
	TestEvent() error
}

// NewHandler answers a Client.
func NewHandler(server Server) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(server.Status()) // It fails only if the client has left.
	})
	mux.Handle("POST /fail", action(func(r request) (reply, error) { return reply{}, server.Fail(r.Slot) }))
	mux.Handle("POST /scrub", action(func(r request) (reply, error) { return started(server.Scrub(r.Repair)) }))
	mux.Handle("POST /stop-scrub", action(func(request) (reply, error) { return reply{}, server.StopScrub() }))
	mux.Handle("POST /pause-scrub", action(func(request) (reply, error) { return reply{}, server.PauseScrub() }))
	mux.Handle("POST /clear", action(func(r request) (answer reply, err error) {
		answer.Disks, err = server.Clear(r.Slot, string(r.Disk))
		return answer, err
	}))
	mux.Handle("POST /find-spare", action(func(request) (reply, error) {
		name, err := server.UsableSpare()
		return reply{Disks: []history.Disk{{Role: history.Spare, Slot: history.NoSlot, Path: name}}}, err
	}))
	mux.Handle("POST /check-grow", action(func(r request) (reply, error) { return reply{Warnings: server.CheckGrow(r.SizeBytes)}, nil }))
	for route, dryRun := range map[string]bool{"POST /replace": false, "POST /check-replace": true} {
		mux.Handle(route, action(func(r request) (reply, error) {
			result, err := server.Replace(r.Slot, string(r.Disk), raid.ReplaceOptions{Force: r.Force, DryRun: dryRun})
			return reply{Replacement: result}, err
		}))
	}
	mux.Handle("POST /cancel-replace", action(func(r request) (reply, error) { return reply{}, server.CancelReplace(r.Slot) }))
	mux.Handle("POST /grow", action(func(r request) (reply, error) { return reply{}, server.Grow(r.SizeBytes) }))
	mux.Handle("POST /test-event", action(func(request) (reply, error) { return reply{}, server.TestEvent() }))
	mux.Handle("POST /find-slot", action(func(r request) (reply, error) {
		slot, err := server.FindSlot(string(r.Disk))
		return reply{Slot: slot}, err
	}))
	mux.Handle("POST /salvage", action(func(r request) (reply, error) {
		remnants, err := server.Salvage(r.Offset)
		return reply{Remnants: remnants}, err
	}))
	handleChanges(mux, server)
	handleAdditions(mux, server)
	return mux
}

func started(taskID int, err error) (reply, error) {
	return reply{Replacement: raid.Replacement{TaskID: taskID}}, err
}

type action func(request) (reply, error)

func (act action) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var change request
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBytes)).Decode(&change); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	} else if answer, err := act(change); err != nil {
		refuse(w, r, err)
	} else {
		_ = json.NewEncoder(w).Encode(answer) // It fails only if the client has left.
	}
}

// refuse sends advice as data to a client that asks for that. Older ones print the body as it is.
func refuse(w http.ResponseWriter, r *http.Request, err error) {
	if r.Header.Get("Accept") != jsonType {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	w.Header().Set("Content-Type", jsonType)
	w.WriteHeader(http.StatusConflict)
	_ = json.NewEncoder(w).Encode(advice.Explain(err)) // It fails only if the client has left.
}
