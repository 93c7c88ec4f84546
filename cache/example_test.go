package cache_test

import (
	"fmt"
	"log"

	"ssrd/cache"
)

func Example() {
	c, err := cache.New(cache.Config{Pages: 64})
	if err != nil {
		log.Fatal(err)
	}
	frames := make([]cache.Frame, 1)
	if c.Insert(7, frames, cache.Buffered, 0) {
		copy(c.Bytes(frames[0], 1), "page seven")
		c.Unpin(frames)
	}

	c.Find(7, frames)
	fmt.Printf("%s\n", c.Bytes(frames[0], 1)[:10])
	c.Invalidate(7, 1)
	c.Find(7, frames)
	fmt.Println(frames[0] == cache.NoFrame, c.Close())
	// Output:
	// page seven
	// true <nil>
}
