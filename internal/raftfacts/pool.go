package raftfacts

import (
	"reflect"

	"github.com/hashicorp/raft"
)

// maxWrapping bounds the search through a host's wrappers, which may form a cycle.
// A pointer, an interface and a struct each count as one step.
const maxWrapping = 12

// PoolSize returns the MaxPool of a [raft.NetworkTransport], which raft does not export.
// It looks through wrappers that hold the transport in a field. The size is unknown if
// they hold none, or several whose sizes differ.
func PoolSize(trans raft.Transport) (size int, known bool) {
	for _, network := range wrapped[raft.NetworkTransport](reflect.ValueOf(trans), maxWrapping) {
		field := network.FieldByName("maxPool")
		if !field.CanInt() || known && int(field.Int()) != size {
			return 0, false
		}
		size, known = int(field.Int()), true
	}
	return size, known
}

// InMemory reports whether trans is a [raft.InmemTransport], or a wrapper that holds one in a field.
func InMemory(trans raft.Transport) bool {
	return len(wrapped[raft.InmemTransport](reflect.ValueOf(trans), maxWrapping)) > 0
}

// wrapped returns the transports of type T that v is or holds.
func wrapped[T raft.NetworkTransport | raft.InmemTransport](v reflect.Value, steps int) (found []reflect.Value) {
	switch kind := v.Kind(); {
	case steps == 0:
	case kind == reflect.Pointer || kind == reflect.Interface:
		return wrapped[T](v.Elem(), steps-1)
	case kind != reflect.Struct:
	case v.Type() == reflect.TypeFor[T]():
		return []reflect.Value{v}
	default:
		for i := range v.NumField() {
			// The host may be changing its other fields, so only transports are read.
			if field := v.Field(i); isTransport(field.Type()) {
				found = append(found, wrapped[T](field, steps-1)...)
			}
		}
	}
	return found
}

func isTransport(t reflect.Type) bool {
	transport := reflect.TypeFor[raft.Transport]()
	return t.Implements(transport) || reflect.PointerTo(t).Implements(transport)
}
