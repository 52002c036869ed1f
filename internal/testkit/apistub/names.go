package main

import (
	"go/types"
	"regexp"
	"slices"
	"strings"
)

// A module is the packages that get a stub. Its other types are hidden: a user
// reaches them, but cannot import them.
type module struct {
	path   string
	public []*types.Package
	// homes holds, for a hidden type, the first public alias of it.
	homes map[*types.TypeName]*types.TypeName
}

func newModule(path string, public []*types.Package) *module {
	m := &module{path: path, public: public, homes: map[*types.TypeName]*types.TypeName{}}
	for _, pkg := range public {
		for _, name := range pkg.Scope().Names() {
			alias, ok := pkg.Scope().Lookup(name).(*types.TypeName)
			if !ok || !alias.Exported() {
				continue
			}
			named, ok := types.Unalias(alias.Type()).(*types.Named)
			if ok && named.TypeArgs().Len() == 0 && m.hidden(named.Obj()) && m.homes[named.Obj()] == nil {
				m.homes[named.Obj()] = alias
			}
		}
	}
	return m
}

func (m *module) hidden(obj *types.TypeName) bool {
	pkg := obj.Pkg()
	ours := pkg != nil && strings.HasPrefix(pkg.Path()+"/", m.path+"/")
	return ours && (!obj.Exported() || !slices.Contains(m.public, pkg))
}

// Package types lets a caller print the package of a name, but not the name. So
// the package is printed as a mark, and the two are replaced together.
var marked = regexp.MustCompile("\x00([^\x00]+)\x00\\.([\\pL\\pN_]+)")

// spell returns a type as the stub must write it.
func (s *stub) spell(t types.Type) string {
	packages := map[string]*types.Package{}
	text := types.TypeString(t, func(pkg *types.Package) string {
		packages[pkg.Path()] = pkg
		return "\x00" + pkg.Path() + "\x00"
	})
	return marked.ReplaceAllStringFunc(text, func(match string) string {
		parts := marked.FindStringSubmatch(match)
		return s.refer(packages[parts[1]].Scope().Lookup(parts[2]).(*types.TypeName))
	})
}

// refer returns the name of a type, and notes the import or declaration it needs.
func (s *stub) refer(obj *types.TypeName) string {
	switch {
	case s.homes[obj] != nil:
		obj = s.homes[obj]
	case s.hidden(obj) && obj.IsAlias():
		return s.spell(types.Unalias(obj.Type()))
	case s.hidden(obj):
		if !slices.Contains(s.nameless, obj) {
			s.nameless = append(s.nameless, obj)
		}
		return obj.Pkg().Name() + "_" + obj.Name()
	}
	if obj.Pkg() == s.pkg {
		return obj.Name()
	}
	s.imports[obj.Pkg().Path()] = true
	return obj.Pkg().Name() + "." + obj.Name()
}
