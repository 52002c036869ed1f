// Command apistub writes the API of some packages of the module in the working
// directory as Go declarations, to DIR/PACKAGE/api.txt.
//
//	apistub DIR PACKAGE...
//
// Apidiff compares these stubs and not the packages, because it never looks
// into a type of another package: it would miss a field lost behind an alias,
// and refuse a type that has only moved behind one.
package main

import (
	"errors"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

func main() {
	if len(os.Args) < 3 {
		fmt.Fprintln(os.Stderr, "usage: apistub DIR PACKAGE...")
		os.Exit(2)
	}
	if err := run(os.Args[1], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, "apistub:", err)
		os.Exit(1)
	}
}

func run(out string, paths []string) error {
	m, err := load(paths)
	if err != nil {
		return err
	}
	for _, pkg := range m.public {
		text, err := m.stub(pkg)
		if err != nil {
			return fmt.Errorf("%s: %w", pkg.Path(), err)
		}
		dir := filepath.Join(out, strings.TrimPrefix(pkg.Path(), m.path))
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, "api.txt"), text, 0o644)); err != nil {
			return err
		}
	}
	return nil
}

func load(paths []string) (*module, error) {
	path, err := goList("-m")
	if err != nil {
		return nil, err
	}
	listing, err := goList(append([]string{"-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}"}, paths...)...)
	if err != nil {
		return nil, err
	}
	files := map[string]string{}
	for line := range strings.SplitSeq(listing, "\n") {
		pkg, file, _ := strings.Cut(line, "=")
		files[pkg] = file
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(pkg string) (io.ReadCloser, error) { return os.Open(files[pkg]) })
	var public []*types.Package
	for _, p := range paths {
		pkg, err := imports.Import(p)
		if err != nil {
			return nil, err
		}
		public = append(public, pkg)
	}
	return newModule(path, public), nil
}

func goList(args ...string) (string, error) {
	cmd := exec.Command("go", append([]string{"list"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go list: %w", err)
	}
	return strings.TrimSpace(string(out)), nil
}
