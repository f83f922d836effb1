package memory

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func TestClaimsShareTheRoom(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(256 << 20))
	var first, second, small Claim
	if !first.Grow(250 << 20) {
		t.Error("what fits was refused")
	}
	if second.Grow(250 << 20) {
		t.Error("two claims passed that do not fit together")
	}
	if !small.Grow(1 << 20) {
		t.Error("small work was refused")
	}
	first.Release()
	small.Release()
	if !second.Grow(1) {
		t.Error("released room was not given again")
	}
	second.Release()
}

func TestTheMachineIsALimit(t *testing.T) {
	if runtime.GOOS == "linux" && room() > 1<<50 {
		t.Errorf("there is room for %d bytes", room())
	}
}
