#!/bin/bash
# Builds .deb and .rpm packages into dist/.
#
# ARCHES ("amd64 arm64"), FORMATS ("deb rpm"), DIST (a full path), VERSION (from git) and MAINTAINER change the defaults.
set -euo pipefail
umask 022
cd "$(dirname "$0")/../../.."
packaging=internal/release/packaging
dist=${DIST:-$PWD/dist}

version_from_git() {
  local tag count
  if tag=$(git describe --tags --match 'v[0-9]*' 2>/dev/null); then
    echo "${tag#v}" | tr - +
  elif count=$(git rev-list --count HEAD 2>/dev/null); then
    echo "0.0.$count+g$(git rev-parse --short HEAD)"
  else
    echo 0.0.0
  fi
}

export CGO_ENABLED=0
export VERSION=${VERSION:-$(version_from_git)}
export MAINTAINER=${MAINTAINER:-ssrd <root@localhost>}

build_ssrd() {
  go build -trimpath -ldflags "-s -w -X main.packagedVersion=$VERSION" -o "$stage/ssrd" ./cmd/ssrd
}

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$dist" "$stage"/{doc,units}

# nfpm has a module file of its own, which keeps what it needs out of go.mod.
go build -modfile="$packaging/nfpm.mod" -o "$stage/nfpm" github.com/goreleaser/nfpm/v2/cmd/nfpm

build_ssrd
"$stage/ssrd" man "$stage/man"
gzip -9n "$stage"/man/*
for shell in bash zsh fish; do
  "$stage/ssrd" completion "$shell" >"$stage/ssrd.$shell"
done
install -m 644 README.md docs/*.md "$stage/doc"
install -m 644 "$packaging"/{nfpm.yaml,example.yaml,alerts.yml,dashboard.json,ssrd-generator,mail-event,smartd-swap,reload-units.sh,before-removal.sh} "$stage"
install -m 644 "$packaging"/*.{service,timer} "$stage/units"

for arch in ${ARCHES:-amd64 arm64}; do
  GOARCH=$arch build_ssrd
  for format in ${FORMATS:-deb rpm}; do
    (cd "$stage" && ARCH=$arch ./nfpm package --packager "$format" --target "$dist")
  done
done
