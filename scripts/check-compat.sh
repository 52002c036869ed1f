#!/usr/bin/env bash
# Checks the library against the newest hashicorp/raft that it supports, since go.mod
# names the oldest. It also builds and vets the whole module for other systems.
# It changes no file.
set -euo pipefail

raft=github.com/hashicorp/raft
newest=v1.7.3
targets=(darwin/arm64 windows/amd64 linux/arm64)

cd "$(dirname "${BASH_SOURCE[0]}")/.."
export GOWORK=off
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM HUP

echo "== raft $newest"
cp go.mod go.sum "$work"
modfile=-modfile=$work/go.mod
go get "$modfile" "$raft@$newest"
found=$(go list "$modfile" -m -f '{{.Version}}' "$raft")
if [ "$found" != "$newest" ]; then
	echo "check-compat: the build uses raft $found, not $newest" >&2
	exit 1
fi
go build "$modfile" ./...
# The version makes no difference to a package that never imports raft.
packages=$(go list "$modfile" -f '{{.ImportPath}} {{join .Deps " "}} {{join .TestImports " "}} {{join .XTestImports " "}} ' ./... |
	awk -v raft=" $raft " 'index($0, raft) && $1 !~ /\/example\// { print $1 }')
# shellcheck disable=SC2086
go test "$modfile" -short -timeout 5m $packages

# Nothing runs what is built here, and unoptimized it builds a third faster.
gcflags='-gcflags=all=-N -l -dwarf=false'
for target in "${targets[@]}"; do
	echo "== $target"
	export GOOS=${target%/*} GOARCH=${target#*/} CGO_ENABLED=0
	go build "$gcflags" ./...
	go vet "$gcflags" ./...
done
echo "check-compat: ok"
