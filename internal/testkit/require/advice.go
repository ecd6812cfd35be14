package require

import (
	"regexp"
	"strconv"
	"testing"
)

// Advice ends the test unless err matches the pattern, and returns the pattern's groups.
func Advice(tb testing.TB, err error, pattern string) []string {
	tb.Helper()
	if err == nil {
		tb.Fatalf("got no error, want the advice %q", pattern)
	}
	match := regexp.MustCompile(pattern).FindStringSubmatch(err.Error())
	if match == nil {
		tb.Fatalf("got %q, want the advice %q", err, pattern)
	}
	return match[1:]
}

// AdvisedNumbersWork requires that try refuses bad with an error that matches the
// pattern, and accepts the number in each of the pattern's groups.
func AdvisedNumbersWork(tb testing.TB, bad int, pattern string, try func(int) error) {
	tb.Helper()
	numbers := Advice(tb, try(bad), pattern)
	if len(numbers) == 0 {
		tb.Fatalf("the pattern %q has no group", pattern)
	}
	for _, number := range numbers {
		if err := try(Value(strconv.Atoi(number))); err != nil {
			tb.Errorf("the advice %q names %s, which gives: %v", pattern, number, err)
		}
	}
}

// ErrorOf returns the error of a call whose value does not matter.
func ErrorOf[T any](_ T, err error) error { return err }
