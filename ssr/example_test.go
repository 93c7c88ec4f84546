package ssr_test

import (
	"fmt"

	"ssrd/ssr"
)

func Example() {
	recogniser := ssr.New(ssr.Config{DepthBytes: ssr.DepthOfRequest})
	for _, offset := range []int64{0, 900 << 20, 4096} {
		decision := recogniser.Observe(ssr.Read{Offset: offset, Length: 4096, RoomBytes: 1 << 20})
		fmt.Printf("%+v\n", decision.Prefetch)
	}
	// Output:
	// {Offset:0 Length:0}
	// {Offset:0 Length:0}
	// {Offset:8192 Length:4096}
}
