//go:build !linux && !darwin

package link

func (*socket) limitUnsent(int) {}
