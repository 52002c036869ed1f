package wire

// Bits 8 to 15 of a beat's flags hold the leader's failure tolerance plus one, or 0 if it names none.
const toleranceShift, toleranceMask = 8, 0xff

// ToleranceFlags returns the flags that name a failure tolerance.
func ToleranceFlags(voters int, known bool) uint64 {
	if !known {
		return 0
	}
	return uint64(min(voters+1, toleranceMask)) << toleranceShift
}

// ToleranceOf reads the failure tolerance in a beat's flags.
func ToleranceOf(flags uint64) (voters int, known bool) {
	field := int(flags >> toleranceShift & toleranceMask)
	return max(field-1, 0), field > 0
}
