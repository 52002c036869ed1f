#!/usr/bin/env bash
# Checks that adopting the library changes nothing else in a host's build: it raises
# no version, and its metrics go where raft's do under each of raft's build tags,
# and with a raft that has none. It changes no file.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
export GOWORK=off
module=$(go list -m)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM HUP

fail() {
	echo "check-adoption: $*" >&2
	exit 1
}

# Only this module's tests import these. A host that does not use them never builds them.
for_tests='^(github.com/anishathalye/porcupine|go.uber.org/goleak|pgregory.net/rapid) '

# The host has the oldest raft that the library supports, and all else as old as that allows.
cd "$work"
cp "$root/go.sum" .
cat >go.mod <<MOD
module example.com/host

go $(cd "$root" && go list -m -f '{{.GoVersion}}')

require (
	github.com/hashicorp/raft v1.7.2
	github.com/hashicorp/raft-boltdb/v2 v2.3.0
	go.etcd.io/bbolt v1.3.8
)
MOD
printf 'package host\n\nimport _ "github.com/hashicorp/raft-boltdb/v2"\n' >host.go
# versions prints the version that the host's build selects for each module in its graph.
versions() {
	go list -mod=mod -deps . >/dev/null
	go mod graph | awk '{ sub("@", " ", $2); print $2 }' | sed 's/ v/ /' | sort -k1,1 -k2,2V |
		awk '{ last[$1] = $2 } END { for (m in last) print m, last[m] }' | sort
}
versions >before
printf 'import _ "%s"\n' "$module" >>host.go
go mod edit -require "$module@v0.0.0" -replace "$module=$root"
versions >after

changed=$(comm -13 before after | grep -Ev "^$module |$for_tests" || true)
[ -z "$changed" ] || fail "adopting adds or raises:"$'\n'"$changed"
[ "$(go list -m -f '{{.Version}}' go.etcd.io/bbolt)" = v1.3.8 ] || fail "the host has lost its bbolt"

cd "$root"
for tag in armonmetrics hashicorpmetrics; do
	go test -tags "$tag" ./internal/observe -run '^TestDefaultSink' || fail "the metrics go astray with the tag $tag"
done

# go-metrics v0.7.0 has no package compat, and raft's next line imports go-metrics itself, with no tag.
# A copy of today's raft with that one change stands in for it.
cd "$work"
cp -r "$(go list -m -f '{{.Dir}}' github.com/hashicorp/raft)" raft
chmod -R u+w raft
go mod edit -replace github.com/hashicorp/raft=./raft -require github.com/hashicorp/go-metrics@v0.7.0
find raft -name '*.go' -exec sed -i.old 's|hashicorp/go-metrics/compat"|hashicorp/go-metrics"|' {} +
printf 'package host\n\nimport _ "%s"\n' "$module" >host.go
go mod tidy || fail "a host without go-metrics/compat cannot tidy its module"
go test -mod=mod "$module/internal/observe" -run '^TestDefaultSink' || fail "the metrics go astray with a raft that has no tags"
echo "check-adoption: ok"
