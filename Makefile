.PHONY: build test bench package

build:
	CGO_ENABLED=0 go build -o ssrd ./cmd/ssrd

test:
	.ci/test

bench: build
	.ci/install
	go run ./benchmarks/compare -ssrd ./ssrd $(BENCHFLAGS)

package:
	internal/packaging/build.sh
