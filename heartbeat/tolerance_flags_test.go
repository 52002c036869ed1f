package heartbeat

import "testing"

func TestToleranceSharesABeatsFlagsAndIsUnknownInEarlierOnes(t *testing.T) {
	const others = 0xff | 1<<16
	if voters, known := toleranceOf(others); known || voters != 0 {
		t.Errorf("flags that name none give %d, %v", voters, known)
	}
	for voters, want := range map[int]uint64{0: 0x100, 2: 0x300, 127: 0x8000} {
		flags := toleranceFlags(voters)
		if got, known := toleranceOf(flags | others); flags != want || got != voters || !known {
			t.Errorf("%d is written as %#x and read as %d, %v; want %#x", voters, flags, got, known, want)
		}
	}
}
