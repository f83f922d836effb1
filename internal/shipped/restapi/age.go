package restapi

import (
	"strconv"
	"strings"
	"time"
)

// ParseAge reads a duration that is not negative, in Go's notation or in whole days such as 7d.
func ParseAge(text string) (time.Duration, error) {
	if number, ok := strings.CutSuffix(text, "d"); ok {
		days, err := strconv.ParseUint(number, 10, 16)
		return time.Duration(days) * 24 * time.Hour, err
	}
	age, err := time.ParseDuration(text)
	if age < 0 {
		return 0, strconv.ErrRange
	}
	return age, err
}
