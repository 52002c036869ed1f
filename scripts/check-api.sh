#!/usr/bin/env bash
# Fails if a public package has been removed or changed incompatibly since the
# latest release, whose API is in released/api. It needs no git history.
# With -record it rewrites released/api from the last commit in released/commits,
# unless that commit breaks the API recorded so far. So the record covers every release.
set -euo pipefail

apidiff=golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5

cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
export GOWORK=off
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM HUP

fail() {
	echo "check-api: $*" >&2
	exit 1
}

public_packages() {
	go list -f '{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}' ./... | grep -Ev '/internal(/|$)'
}

record() {
	local commit packages
	commit=$(tail -n 1 released/commits)
	git cat-file -e "$commit^{commit}" 2>/dev/null || fail "this clone lacks the released commit $commit; try git fetch --unshallow"
	mkdir "$work/source"
	git archive "$commit" | tar -x -C "$work/source"
	cd "$work/source"
	compare
	packages=$(public_packages)
	# shellcheck disable=SC2086
	"$work/apistub" "$work/api" $packages
	rm -rf "$root/released/api"
	mv "$work/api" "$root/released/api"
}

# export_stubs DIR makes a module of the stubs in DIR, and writes DIR.export.
export_stubs() (
	cd "$1"
	cp "$root/go.mod" "$root/go.sum" .
	find . -name api.txt | while read -r stub; do mv "$stub" "${stub%.txt}.go"; done
	"$work/apidiff" -m -w "$1.export" "$module"
)

# compare checks the module in the current directory against the record.
compare() {
	local module packages package kept=() changes
	module=$(go list -m)
	packages=$(public_packages)
	# A package that is new since the release counts as internal, so that a
	# released type is still compared after it has moved there.
	for package in $packages; do
		[ ! -f "$root/released/api${package#"$module"}/api.txt" ] || kept+=("$package")
	done
	((${#kept[@]})) || fail "released/api has no package of $module"
	GOBIN=$work go install "$apidiff"
	cp -R "$root/released/api" "$work/old"
	"$work/apistub" "$work/new" "${kept[@]}"
	export_stubs "$work/old"
	export_stubs "$work/new"
	# Apidiff exits with 0 whatever it finds.
	changes=$("$work/apidiff" -m -incompatible "$work/old.export" "$work/new.export")
	[ -z "$changes" ] || fail "incompatible with the release:"$'\n'"$changes"
	echo "check-api: ok, ${#kept[@]} packages"
}

go build -o "$work/apistub" ./internal/testkit/apistub
case $* in
'') compare ;;
-record) record ;;
*) fail "usage: $0 [-record]" ;;
esac
