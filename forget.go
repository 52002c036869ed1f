package dynatune

// ForgetStalls makes the whole group unlearn its allowances. Call it on any one server once the
// cause of past stalls is gone. It does not block, and later stalls are learned as before.
//
// The other servers follow within a second or two. One that is cut off or has the plugin switched off
// follows when it is back. A server of an earlier release keeps its own allowances, but cannot pass
// them back. [Config.PauseTolerance] and the allowance on the carrier are not learned, and stay.
func (t *Transport) ForgetStalls() { t.layer.ForgetStalls() }
