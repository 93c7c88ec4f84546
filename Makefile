.PHONY: build quick test simulate repeatable mutants newest-kernel-test boot-test ceph-test bench bench-cache-disks package

SEEDS = 1000
FIRST = 0
STRIDE = 1
ARCHES = amd64 arm64
FORMATS = deb rpm

build:
	CGO_ENABLED=0 go build -o ssrd ./cmd/ssrd

quick:
	.ci/quick

test:
	.ci/test

simulate:
	@.ci/simulate TestSimulation $(if $(SEED),-seed=$(SEED),-seeds=$(SEEDS) -first=$(FIRST) -stride=$(STRIDE))

repeatable:
	@.ci/simulate TestSeedsRepeat -seeds=$(SEEDS) -first=$(FIRST)

mutants:
	@go run ./internal/rig/mutants $(MUTANTS)

GUEST_SUITE = trixie-backports

newest-kernel-test:
	GUEST_SUITE=$(GUEST_SUITE) .ci/with-tools go test -count 1 -timeout 1h -v ./internal/rig/guesttest

boot-test:
	.ci/with-tools go test -tags boot -count 1 -timeout 2h -v ./internal/rig/boottest

ceph-test:
	MORE_PACKAGES='ceph-mon ceph-osd ceph-common' .ci/with-tools go test -tags ceph -count 1 -timeout 1h -v -run Ceph ./internal/rig/guesttest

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
	ARCHES='$(ARCHES)' FORMATS='$(FORMATS)' internal/release/packaging/build.sh
