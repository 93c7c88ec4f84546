// Command buildflags prints the flags under which go test makes seeds repeat:
//
//	go test $(go run ./internal/rig/repeatable/buildflags) ./internal/rig/simulation
package main

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"ssrd/internal/rig/repeatable/overlay"
)

func main() {
	log.SetFlags(0)
	files, err := overlay.SeededRuntime()
	if err != nil {
		log.Fatal(err)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		log.Fatal(err)
	}
	path, err := files.Write(filepath.Join(cache, "ssrd", "overlay"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(strings.Join(overlay.BuildFlags(path), " "))
}
