package telemetry

// An IneffectiveSetting names a setting that has no effect, and says why.
type IneffectiveSetting struct{ Setting, Reason string }

// WarnOfSettings logs one warning for each setting.
func (m *Monitor) WarnOfSettings(settings []IneffectiveSetting) {
	for _, s := range settings {
		m.log.Warn("a setting has no effect", "setting", s.Setting, "reason", s.Reason)
	}
}
