.PHONY: build quick test boot-test bench bench-cache-disks package

build:
	CGO_ENABLED=0 go build -o ssrd ./cmd/ssrd

quick:
	.ci/quick

test:
	.ci/test

boot-test:
	.ci/with-tools go test -tags boot -count 1 -timeout 2h -v ./internal/rig/boottest

bench: build
	.ci/with-tools go run ./benchmarks/compare -ssrd ./ssrd $(BENCHFLAGS)
ifndef BENCHFLAGS
	.ci/with-tools go run ./benchmarks/hints -ssrd ./ssrd
	.ci/with-tools go run ./benchmarks/hostile -ssrd ./ssrd
	go test ./array ./raid -run '^$$' -bench .
endif

bench-cache-disks: build
	.ci/with-tools go run ./benchmarks/cachedisk -ssrd ./ssrd $(BENCHFLAGS)

package:
	internal/release/packaging/build.sh
