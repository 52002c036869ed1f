package dynatune_test

import (
	"bytes"
	"encoding/json"
	"go/scanner"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// The library must stay small enough to audit. To make room, remove a mechanism: comments,
// names and line breaks are not counted, so packing code gains nothing.
const (
	linkedBudget   = 98_300 // tokens that importing the root links from this module
	trustedBudget  = 23_800 // tokens of the trusted packages
	rootFileBudget = 12     // source files in the root
)

const module = "github.com/raftdynatune/raft-dynatune"

// trusted are the packages on which the safety of reads and of the log rests.
var trusted = []string{"internal/guard", "internal/lease", "internal/reads", "internal/wire"}

type listedPackage struct {
	ImportPath, Dir string
	GoFiles         []string
}

func (p listedPackage) within(path string) bool { return strings.HasPrefix(p.ImportPath+"/", path+"/") }

// linkedPackages returns this module's packages that a host on Linux links by importing the root.
func linkedPackages(t *testing.T) (linked []listedPackage) {
	t.Helper()
	list := exec.Command("go", "list", "-deps", "-json=ImportPath,Dir,GoFiles", module)
	list.Env = append(os.Environ(), "GOOS=linux", "GOARCH=amd64")
	out, err := list.Output()
	check(t, err)
	for listing := json.NewDecoder(bytes.NewReader(out)); listing.More(); {
		var p listedPackage
		check(t, listing.Decode(&p))
		if p.within(module) {
			linked = append(linked, p)
		}
	}
	return linked
}

// countTokens leaves out comments, and the semicolons that Go inserts at the ends of lines.
func countTokens(source []byte) (count int) {
	var s scanner.Scanner
	s.Init(token.NewFileSet().AddFile("", -1, len(source)), source, nil, 0)
	for _, kind, text := s.Scan(); kind != token.EOF; _, kind, text = s.Scan() {
		inserted := kind == token.SEMICOLON && text == "\n"
		if !inserted {
			count++
		}
	}
	return count
}

func TestTheLibraryKeepsToItsBudgets(t *testing.T) {
	var linkedTokens, trustedTokens, rootFiles int
	for _, p := range linkedPackages(t) {
		tokens := 0
		for _, name := range p.GoFiles {
			source, err := os.ReadFile(filepath.Join(p.Dir, name))
			check(t, err)
			tokens += countTokens(source)
		}
		t.Logf("%6d %s", tokens, p.ImportPath)
		linkedTokens += tokens
		if slices.ContainsFunc(trusted, func(dir string) bool { return p.within(module + "/" + dir) }) {
			trustedTokens += tokens
		}
		if p.ImportPath == module {
			rootFiles = len(p.GoFiles)
		}
	}
	hold := func(what string, got, budget int) {
		t.Logf("%6d %s", got, what)
		if got == 0 || got > budget {
			t.Errorf("there are %d %s; want 1 to %d", got, what, budget)
		}
	}
	hold("linked tokens", linkedTokens, linkedBudget)
	hold("trusted tokens", trustedTokens, trustedBudget)
	hold("source files in the root", rootFiles, rootFileBudget)
}

func TestCommentsAndLineBreaksAreNoTokens(t *testing.T) {
	for source, want := range map[string]int{
		"f(a, b)":                     6,
		"f( // why\n\ta, b)\n/* */\n": 6,
		"a++; b++":                    5,
	} {
		if got := countTokens([]byte(source)); got != want {
			t.Errorf("%q has %d tokens, want %d", source, got, want)
		}
	}
}
