// Package refusal recognises a connection that the peer's kernel has refused.
package refusal

import (
	"errors"
	"syscall"
)

// onWindows is WSAECONNREFUSED. Windows has a [syscall.ECONNREFUSED] too, which no socket returns.
const onWindows = syscall.Errno(10061)

// In reports whether err says that nothing listens at the address that was dialled.
func In(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, onWindows) }
