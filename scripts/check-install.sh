#!/usr/bin/env bash
# Checks what a new user does first, outside the checkout: "go get" the library, patch a
# stock program as the README says and run a three-node failover, then "go install" the example and run its demo.
# It does both from a git URL and from a module proxy, which serve the working
# tree, uncommitted changes included. It needs git, and Linux or macOS.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
module=$(cd "$root" && GOWORK=off go list -m)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
trap 'exit 130' INT TERM HUP

fail() {
	echo "check-install: $*" >&2
	exit 1
}

# The real module cache is only read, as a proxy. All that Go downloads, the
# made-up versions too, goes to a cache in $work.
cached=file://$(go env GOMODCACHE)/cache/download
upstream=$(go env GOPROXY)
export GOPATH=$work/gopath GOMODCACHE=$work/modcache GOWORK=off GOFLAGS=-buildvcs=false
export GOPROXY=$cached,$upstream

# A git hook that calls this script would point git at the real repository.
# shellcheck disable=SC2046
unset $(git rev-parse --local-env-vars)
export GIT_CONFIG_GLOBAL=$work/gitconfig GIT_CONFIG_NOSYSTEM=1
cat >"$GIT_CONFIG_GLOBAL" <<CONFIG
[user]
	name = check-install
	email = check-install@localhost
[url "file://$work/repo"]
	insteadOf = https://$module
CONFIG

publish_git() {
	git init -q -b main "$work/repo"
	git -C "$root" --git-dir="$work/repo/.git" --work-tree=. add -A
	git -C "$work/repo" commit -q -m "The working tree"
	git -C "$work/repo" tag "$1"
}

publish_zip() (
	cp -R "$root/scripts/testdata/modzip" "$work/modzip"
	cd "$work/modzip"
	go mod init modzip 2>/dev/null
	go get golang.org/x/mod@v0.43.0
	local dir=$work/proxy/$module/@v
	mkdir -p "$dir"
	go run . "$module" "$1" "$work/repo" >"$dir/$1.zip"
	git -C "$work/repo" show HEAD:go.mod >"$dir/$1.mod"
	echo "{\"Version\":\"$1\"}" >"$dir/$1.info"
	echo "$1" >"$dir/list"
)

# extras prints the packages that the given ones need, apart from the library
# itself and the modules that any user of raft already has.
extras() {
	local list='{{with .Module}}{{if not .Main}}{{.Path}} {{$.ImportPath}}{{end}}{{end}}'
	go list -deps -f "$list" github.com/hashicorp/raft >"$work/raft-deps"
	go list -deps -f "$list" "$@" | awk -v ours="$module" '
		NR == FNR { known[$1]; next }
		$1 == ours ? $2 ~ /\/(example|internal\/(testkit|suites))/ : !($1 in known) { print $2 }
	' "$work/raft-deps" -
}

# adopt prints a stock program with the README's first block of Go patched in. The lines
# before the blank one replace the call of NewRaft, and the line after it guards reads.
adopt() {
	awk -v ours="$module" '
		NR == FNR && /^```/ { inside = !seen && /go$/; seen = seen || inside; next }
		NR == FNR && inside && $0 == "" { reads = 1; next }
		NR == FNR && inside && reads { guard = $0 }
		NR == FNR && inside && !reads { start = start (start ? "\n\tcheck(err)\n" : "") "\t" $0 }
		NR == FNR { next }
		/raft\.NewRaft\(/ { print start; next }
		/r\.VerifyLeader\(\)/ { print "\t\t" guard; next }
		{ print }
		/"github.com\/hashicorp\/raft"/ { print "\tdynatune \"" ours "\"" }
	' "$root/README.md" "$1"
}

try() (
	local route=$1 version=$2 found
	mkdir -p "$work/$route/app" "$work/$route/tmp"
	cd "$work/$route/app"

	echo "== $route: go get, the README's patch, and a three-node failover"
	cp "$root/scripts/testdata/failover/main.go" .
	adopt "$root/scripts/testdata/failover/server.go" >server.go
	found=$(diff "$root/scripts/testdata/failover/server.go" server.go | grep -c '^>' || true)
	echo "the README's patch adds or changes $found lines"
	((found <= 10)) || fail "that is more than ten"
	go mod init example.com/app 2>/dev/null
	go get "$module@latest"
	found=$(go list -m -f '{{.Version}}' "$module")
	[ "$found" = "$version" ] || fail "go get found $found, not $version"
	go run .
	found=$(extras . "$module/tuning" "$module/heartbeat")
	[ -z "$found" ] || fail "the library pulls in packages that raft does not need:"$'\n'"$found"

	echo "== $route: go install, and the demo"
	cd ..
	GOBIN=$PWD go install "$module/example/consul-like@latest"
	found=$(go version -m consul-like | awk '$1 == "mod" { print $3 }')
	[ "$found" = "$version" ] || fail "go install found $found, not $version"
	TMPDIR=$PWD/tmp ./consul-like demo -freezes 1 | tee demo.txt
	grep -q 'times as fast' demo.txt || fail "the demo printed no result"
	rmdir tmp || fail "the demo left files behind"
)

publish_git v0.0.1
publish_zip v0.0.2
GONOPROXY=${module%/*} GONOSUMDB=${module%/*} GIT_ALLOW_PROTOCOL=file try git v0.0.1
# The first route has fetched and verified all else, so this one needs no network.
GOPROXY=file://$work/proxy GONOPROXY=none GOSUMDB=off try zip v0.0.2
echo "check-install: ok"
