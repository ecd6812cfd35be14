package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// ParseDuration reads a positive length of time. A bare number is refused,
// because nothing says whether it counts seconds or milliseconds.
func ParseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	_, notNumber := strconv.ParseFloat(text, 64)
	milliseconds, _ := time.ParseDuration(text + "ms")
	seconds, _ := time.ParseDuration(text + "s")
	switch {
	case notNumber == nil && milliseconds > 0 && seconds > 0:
		return 0, fmt.Errorf("%s has no unit; write %[1]sms or %[1]ss", text)
	case err != nil:
		return 0, fmt.Errorf("%.80q is not a duration; write a number and a unit, such as 250ms, 30s or 5m", text)
	case d <= 0:
		return 0, fmt.Errorf("%s is too short; write a duration above zero", d)
	}
	return d, nil
}

var sizeUnits = [...]struct {
	name  string
	bytes uint64
}{{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}, {"B", 1}}

// FormatSize writes a count of bytes exactly, in the largest unit that fits.
func FormatSize(n uint64) string {
	for _, unit := range sizeUnits {
		if n >= unit.bytes && n%unit.bytes == 0 {
			return strconv.FormatUint(n/unit.bytes, 10) + unit.name
		}
	}
	return "0B"
}

// ParseSize reads a count of bytes within the bounds, such as 4096 or 64MiB.
func ParseSize(text string, least, most uint64) (uint64, error) {
	digits, scale := strings.ToLower(text), uint64(1)
	for _, unit := range sizeUnits {
		if rest, ok := strings.CutSuffix(digits, strings.ToLower(unit.name)); ok {
			digits, scale = strings.TrimSpace(rest), unit.bytes
			break
		}
	}
	n, err := strconv.ParseUint(digits, 10, 64)
	if err != nil || n > most/scale || n*scale < least {
		return 0, fmt.Errorf("%.80q will not do; write a size from %s to %s, in B, KiB, MiB or GiB", text, FormatSize(least), FormatSize(most))
	}
	return n * scale, nil
}
