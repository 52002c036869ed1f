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
	sizes := poolSizes(reflect.ValueOf(trans), maxWrapping)
	for _, other := range sizes {
		if other != sizes[0] {
			return 0, false
		}
		size, known = other, true
	}
	return size, known
}

func poolSizes(v reflect.Value, steps int) (sizes []int) {
	switch kind := v.Kind(); {
	case steps == 0:
	case kind == reflect.Pointer || kind == reflect.Interface:
		return poolSizes(v.Elem(), steps-1)
	case kind != reflect.Struct:
	case v.Type() == reflect.TypeFor[raft.NetworkTransport]():
		if field := v.FieldByName("maxPool"); field.CanInt() {
			return []int{int(field.Int())}
		}
	default:
		for i := range v.NumField() {
			// The host may be changing its other fields, so only transports are read.
			if field := v.Field(i); isTransport(field.Type()) {
				sizes = append(sizes, poolSizes(field, steps-1)...)
			}
		}
	}
	return sizes
}

func isTransport(t reflect.Type) bool {
	transport := reflect.TypeFor[raft.Transport]()
	return t.Implements(transport) || reflect.PointerTo(t).Implements(transport)
}
