package contract

import (
	"reflect"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/raftdynatune/raft-dynatune/internal/guard"
)

// Enter makes the side the witness of a plugin's guard. The hook is no part of any API, so it is reached by its name.
func (s *Side) Enter(plugin raft.Transport) {
	door := reflect.ValueOf(plugin).Elem().FieldByName("guard")
	s.On = (*guard.Guard)(door.UnsafePointer()).On
	hook := door.Elem().FieldByName("witness")
	var witness guard.Witness = s
	(*atomic.Pointer[guard.Witness])(hook.Addr().UnsafePointer()).Store(&witness)
}
