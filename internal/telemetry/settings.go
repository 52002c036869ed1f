package telemetry

// An IneffectiveSetting names a setting that has no effect, and says why.
type IneffectiveSetting struct{ Setting, Reason string }

// WarnOfSettings logs one warning for each setting.
func (m *Monitor) WarnOfSettings(settings []IneffectiveSetting) {
	for _, s := range settings {
		m.log.Warn("a setting has no effect", "setting", s.Setting, "reason", s.Reason)
	}
}

// NoteDial takes the reason why probes cannot reach the leader, which is empty if they
// can. It warns when that fault begins, and says when it ends.
func (m *Monitor) NoteDial(reason string) {
	if reason == "" {
		if former := m.undialled.Swap(nil); former != nil {
			m.log.Info("Dial reaches the leader again", "setting", former.Setting)
		}
		return
	}
	setting := IneffectiveSetting{"PauseTolerance", reason}
	if m.undialled.Swap(&setting) == nil {
		m.WarnOfSettings([]IneffectiveSetting{setting})
	}
}

// Ineffective returns the settings that have proved to have no effect while running.
func (m *Monitor) Ineffective() []IneffectiveSetting {
	if setting := m.undialled.Load(); setting != nil {
		return []IneffectiveSetting{*setting}
	}
	return nil
}
