package dynatune_test

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/internal/testkit/harness"
	"github.com/raftdynatune/raft-dynatune/tuning"
)

// docImports and docScope are what a block of Go in the docs may take for granted.
const (
	docImports = `
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"time"
	metrics "github.com/hashicorp/go-metrics"
	"github.com/hashicorp/raft"
	dynatune "github.com/raftdynatune/raft-dynatune"
	"github.com/raftdynatune/raft-dynatune/heartbeat"
	"github.com/raftdynatune/raft-dynatune/statushttp"
	"github.com/raftdynatune/raft-dynatune/tuning"
`
	docScope = `var (
	ctx context.Context; conf *raft.Config; fsm raft.FSM; logs raft.LogStore; stable raft.StableStore; snaps raft.SnapshotStore
	tcp *raft.NetworkTransport; listener net.Listener; key, oldKey, newKey []byte
	r *raft.Raft; trans *dynatune.Transport; watcher *dynatune.Watcher
	node *heartbeat.Node; conn net.PacketConn; peers []heartbeat.Peer; id string; term uint64
)`
)

var (
	goBlock     = regexp.MustCompile("(?s)```go\n(.*?)```")
	declaration = regexp.MustCompile(`(?m)^(func|type) `)
	anyBlock    = regexp.MustCompile("(?s)```.*?```")
	link        = regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	makeCommand = regexp.MustCompile("(?m)(?:^|`)make ([a-z-]+)")
)

// pages returns all Markdown in the project, by its path.
func pages(t *testing.T) map[string]string {
	t.Helper()
	texts := map[string]string{}
	files := os.DirFS(".")
	check(t, fs.WalkDir(files, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".md" {
			return err
		}
		text, err := fs.ReadFile(files, path)
		texts[path] = string(text)
		return err
	}))
	return texts
}

func docImporter(t *testing.T, fset *token.FileSet) types.Importer {
	t.Helper()
	args := []string{"list", "-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}"}
	for _, quoted := range regexp.MustCompile(`"(.*)"`).FindAllStringSubmatch(docImports, -1) {
		args = append(args, quoted[1])
	}
	out, err := exec.Command("go", args...).Output()
	check(t, err)
	files := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		files[path] = file
	}
	return importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
}

func TestGoInTheDocsCompiles(t *testing.T) {
	fset := token.NewFileSet()
	imports := docImporter(t, fset)
	compile := func(code string) (errs error) {
		if !declaration.MatchString(code) {
			code = "func _() error {\n" + code + "\nreturn nil\n}"
		}
		file, err := parser.ParseFile(fset, "block.go", fmt.Sprintf("package p\nimport (%s)\n%s\n%s", docImports, docScope, code), 0)
		if err != nil {
			return err
		}
		config := types.Config{Importer: imports, Error: func(err error) {
			if !strings.Contains(err.Error(), "and not used") { // a fragment need not use all that it names
				errs = errors.Join(errs, err)
			}
		}}
		_, _ = config.Check("p", fset, []*ast.File{file}, nil)
		return errs
	}
	if compile("trans.NoSuchMethod()") == nil {
		t.Fatal("the check passes wrong code")
	}
	blocks := 0
	for path, text := range pages(t) {
		for _, block := range goBlock.FindAllStringSubmatch(text, -1) {
			if blocks++; compile(block[1]) != nil {
				t.Errorf("%s: %v, in\n%s", path, compile(block[1]), block[1])
			}
		}
	}
	if blocks < 5 {
		t.Errorf("found only %d blocks", blocks)
	}
}

func TestReadmesPatchIsWhatTheAdoptersStoryRuns(t *testing.T) {
	source, err := os.ReadFile("integration_test.go")
	check(t, err)
	_, run, _ := strings.Cut(string(source), "// README begins\n")
	run, _, _ = strings.Cut(run, "// README ends\n")
	statements := func(code string) (lines []string) {
		for line := range strings.Lines(code) {
			if line = strings.TrimSpace(line); line != "" && line != "check(t, err)" && !strings.HasPrefix(line, "a.readBarrier = func") {
				lines = append(lines, line)
			}
		}
		return lines
	}
	if shown := goBlock.FindStringSubmatch(pages(t)["README.md"]); shown == nil || !slices.Equal(statements(shown[1]), statements(run)) {
		t.Fatalf("the first block of Go in README.md is not what integration_test.go runs:\n%s", run)
	}
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(text string) (names []string) {
	for _, title := range heading.FindAllStringSubmatch(anyBlock.ReplaceAllString(text, ""), -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-"))
	}
	return names
}

func TestDocsLinkToFilesAndHeadingsThatExist(t *testing.T) {
	texts := pages(t)
	for path, text := range texts {
		for _, found := range link.FindAllStringSubmatch(anyBlock.ReplaceAllString(text, ""), -1) {
			target, anchor := path, found[2]
			if found[1] != "" {
				target = filepath.ToSlash(filepath.Join(filepath.Dir(path), found[1]))
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", path, err)
			} else if anchor != "" && !slices.Contains(anchors(texts[target]), anchor) {
				t.Errorf("%s: %s has no heading #%s", path, target, anchor)
			}
		}
	}
}

func TestDocsNameMakeTargetsThatExist(t *testing.T) {
	makefile, err := os.ReadFile("Makefile")
	check(t, err)
	for path, text := range pages(t) {
		for _, command := range makeCommand.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(string(makefile), "\n"+command[1]+":") {
				t.Errorf("%s: the Makefile has no target %s", path, command[1])
			}
		}
	}
}

// Words are counted as by wc -w. To make room, move what few readers need to a page for look-up.
func TestTheManualKeepsToItsLength(t *testing.T) {
	texts := pages(t)
	for _, budget := range []struct {
		pages []string
		most  int
	}{
		{[]string{"README.md", "docs/adopting.md", "docs/guarantees.md"}, 5000},
		{[]string{"docs/design.md"}, 4000},
		{[]string{"docs/results.md"}, 1000},
	} {
		words := 0
		for _, path := range budget.pages {
			if texts[path] == "" {
				t.Errorf("%s is missing", path)
			}
			words += len(strings.Fields(texts[path]))
		}
		if words > budget.most {
			t.Errorf("%v: %d words, and the limit is %d", budget.pages, words, budget.most)
		}
	}
}

func TestDocsNameEverySettingAndMetric(t *testing.T) {
	texts := pages(t)
	for _, config := range []reflect.Type{reflect.TypeFor[dynatune.Config](), reflect.TypeFor[tuning.Config]()} {
		for _, field := range reflect.VisibleFields(config) {
			if field.IsExported() && !strings.Contains(texts["docs/settings.md"], "`"+field.Name+"`") {
				t.Errorf("docs/settings.md lacks %v.%s", config, field.Name)
			}
		}
	}
	metrics := &sink{values: map[string]float32{}}
	harness.Simulate(t, options{Plugin: func(_ *node, cfg *dynatune.Config) { cfg.Metrics = metrics }}, func(*harness.Sim) {})
	for series := range metrics.values {
		if name, _, _ := strings.Cut(series, ";"); !strings.Contains(texts["docs/metrics.md"], "`"+name+"`") {
			t.Errorf("docs/metrics.md lacks %s", name)
		}
	}
}
