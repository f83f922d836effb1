package server

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// count is a flag that takes a number above zero. Zero is refused because some read it as "none" and others as "no
// limit".
type count int

func (*count) Type() string     { return "number" }
func (c *count) String() string { return strconv.Itoa(int(*c)) }

func (c *count) Set(text string) error {
	n, err := strconv.Atoi(strings.ReplaceAll(strings.TrimSpace(text), "_", ""))
	if err != nil || n < 1 {
		return errors.New("give a whole number above 0")
	}
	*c = count(n)
	return nil
}

// size is a flag that takes bytes, with or without a unit.
type size int

var units = []struct {
	name  string
	bytes int
}{
	{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10},
	{"GB", 1e9}, {"MB", 1e6}, {"kB", 1e3},
	{"G", 1 << 30}, {"M", 1 << 20}, {"K", 1 << 10}, {"B", 1},
}

func (*size) Type() string { return "size" }

func (s *size) String() string {
	for _, unit := range units {
		if int(*s)%unit.bytes == 0 {
			return strconv.Itoa(int(*s)/unit.bytes) + unit.name
		}
	}
	return ""
}

func (s *size) Set(text string) error {
	text, factor := strings.ToLower(strings.TrimSpace(text)), 1
	for _, unit := range units {
		if number, ok := strings.CutSuffix(text, strings.ToLower(unit.name)); ok {
			text, factor = number, unit.bytes
			break
		}
	}
	var n count
	if n.Set(text) != nil || int(n) > math.MaxInt/factor {
		return errors.New("give a whole number of bytes above 0, or one with a unit, such as 64MiB")
	}
	*s = size(int(n) * factor)
	return nil
}
