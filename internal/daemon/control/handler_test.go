package control

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"ssrd/internal/disk/advice"
)

type refusingServer struct {
	Server
	refusal error
}

func (s refusingServer) Fail(int) error { return s.refusal }

func TestAdviceCrossesTheSocket(t *testing.T) {
	refusal := advice.Refuse(io.EOF, advice.Step{Purpose: "To go on", Command: advice.Ssrd("wipe", "a b"), GivesUp: "its data"})
	handler, path := NewHandler(refusingServer{refusal: refusal}), filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
	server.Start()
	defer server.Close()
	if got := NewClient(path).Fail(t.Context(), 0); !reflect.DeepEqual(advice.Explain(got), advice.Explain(refusal)) {
		t.Errorf("got %q, want %q", got, refusal)
	}

	toOlderClient := httptest.NewRecorder()
	handler.ServeHTTP(toOlderClient, httptest.NewRequest(http.MethodPost, "/fail", strings.NewReader("{}")))
	if got := toOlderClient.Body.String(); got != refusal.Error()+"\n" {
		t.Errorf("an older client would print %q", got)
	}
}
