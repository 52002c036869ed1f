//go:build amd64 || arm64

package direct

import (
	"net"
	"strconv"
	"time"
)

// zonesLast is how long a list of interfaces is believed.
const zonesLast = 10 * time.Second

// zones translates the zones of link-local addresses, as package net does.
type zones struct {
	interfaces []net.Interface
	listed     time.Time
}

func (z *zones) list() []net.Interface {
	if time.Since(z.listed) > zonesLast {
		z.interfaces, _ = net.Interfaces() // without them, numbers still work
		z.listed = time.Now()
	}
	return z.interfaces
}

func (z *zones) name(index uint32) string {
	if index == 0 {
		return ""
	}
	for _, i := range z.list() {
		if i.Index == int(index) {
			return i.Name
		}
	}
	return strconv.Itoa(int(index))
}

func (z *zones) index(name string) uint32 {
	if name == "" {
		return 0
	}
	for _, i := range z.list() {
		if i.Name == name {
			return uint32(i.Index)
		}
	}
	index, _ := strconv.ParseUint(name, 10, 32)
	return uint32(index)
}
