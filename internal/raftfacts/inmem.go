package raftfacts

import (
	"reflect"

	"github.com/hashicorp/raft"
)

// maxWrapping bounds the search through a host's wrappers, which may form a cycle.
// A pointer, an interface and a struct each count as one step.
const maxWrapping = 12

// InMemory reports whether trans is a [raft.InmemTransport], or a wrapper that holds one in a field.
func InMemory(trans raft.Transport) bool { return holdsInmem(reflect.ValueOf(trans), maxWrapping) }

func holdsInmem(v reflect.Value, steps int) bool {
	switch kind := v.Kind(); {
	case steps == 0:
		return false
	case kind == reflect.Pointer || kind == reflect.Interface:
		return holdsInmem(v.Elem(), steps-1)
	case kind != reflect.Struct:
		return false
	}
	for i := range v.NumField() {
		// The host may be changing its other fields, so only transports are read.
		if isTransport(v.Field(i).Type()) && holdsInmem(v.Field(i), steps-1) {
			return true
		}
	}
	return v.Type() == reflect.TypeFor[raft.InmemTransport]()
}

func isTransport(t reflect.Type) bool {
	transport := reflect.TypeFor[raft.Transport]()
	return t.Implements(transport) || reflect.PointerTo(t).Implements(transport)
}
