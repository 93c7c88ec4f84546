package control

import (
	"encoding/json"
	"net/http"
	"os"
	"slices"

	"ssrd/raid"
)

const maxOrderBytes = 64 << 10

// NewHandler answers a Client.
func NewHandler(status func() Status, volume *raid.Volume) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(status()) // only the client can fail
	})
	mux.Handle("POST /fail", action(func(o order) (int, error) { return 0, volume.Fail(o.Slot) }))
	mux.Handle("POST /scrub", action(func(o order) (int, error) { return volume.Scrub(o.Repair) }))
	mux.Handle("POST /replace", action(func(o order) (int, error) {
		return volume.Replace(o.Slot, knownName(string(o.Disk), volume.Status()), o.Force)
	}))
	return mux
}

type action func(order) (taskID int, err error)

func (act action) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var o order
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxOrderBytes)).Decode(&o); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	} else if taskID, err := act(o); err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
	} else {
		_ = json.NewEncoder(w).Encode(receipt{TaskID: taskID}) // only the client can fail
	}
}

// knownName gives a spare or a member the name under which the volume holds it.
// Under any other it would seem to be locked by someone else.
func knownName(disk string, status raid.Status) string {
	wanted, err := os.Stat(disk)
	if err != nil {
		return disk
	}
	names := slices.Clone(status.Spares)
	for _, member := range status.Members {
		names = append(names, member.Path)
	}
	for _, name := range names {
		path, _ := Locate(name)
		if info, err := os.Stat(path); err == nil && os.SameFile(info, wanted) {
			return name
		}
	}
	return disk
}
