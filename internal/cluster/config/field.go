package config

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Field is one value of a document. An absent or mistaken field reads as the
// zero value.
type Field struct {
	document *Document
	name     string
	value    any
	// override names the variable or flag that set the value, if one did.
	override string
}

// FieldError is a mistake in one setting.
type FieldError struct {
	File, Key string
	// Override names the variable or flag that gave the value, if the file did not.
	Override string
	Err      error
}

func (e *FieldError) Error() string {
	switch {
	case e.Override != "":
		return fmt.Sprintf("%s: %v", e.Override, e.Err)
	case e.Key == "":
		return fmt.Sprintf("%s: %v", e.File, e.Err)
	}
	return fmt.Sprintf("%s: %s: %v", e.File, e.Key, e.Err)
}

func (e *FieldError) Unwrap() error { return e.Err }

// Present reports whether the field has a value.
func (f Field) Present() bool { return f.value != nil }

// Fail records a mistake in the field. Word it as the cause, then the fix.
func (f Field) Fail(format string, args ...any) {
	if f.document.err == nil {
		f.document.err = &FieldError{File: f.document.path, Key: f.name, Override: f.override, Err: fmt.Errorf(format, args...)}
	}
}

// Require records a mistake, with the given fix, if the field is absent.
func (f Field) Require(fix string) Field {
	if !f.Present() {
		f.Fail("missing; %s", fix)
	}
	return f
}

// Or gives an absent field a default, written as it would be in the file.
func (f Field) Or(fallback string) Field {
	if !f.Present() {
		f.value = fallback
	}
	return f
}

// Text reads a string.
func (f Field) Text() string {
	text, ok := f.value.(string)
	if !ok && f.Present() {
		f.Fail("%s is not text; write one value, in quotes", f.Quoted())
	}
	return text
}

// Is reports whether the field holds the given word.
func (f Field) Is(word string) bool {
	text, ok := f.value.(string)
	return ok && strings.EqualFold(strings.TrimSpace(text), word)
}

// Choice reads one of the given words.
func (f Field) Choice(words ...string) string {
	if i := slices.IndexFunc(words, f.Is); i >= 0 {
		return words[i]
	}
	if f.Present() {
		f.Fail("%s is unknown; use one of %s", f.Quoted(), strings.Join(words, ", "))
	}
	return ""
}

// Bool reads true or false.
func (f Field) Bool() bool {
	value, err := strconv.ParseBool(f.Scalar())
	if err != nil && f.Present() {
		f.Fail("%s will not do; write true or false", f.Quoted())
	}
	return value
}

// With returns the field with another value, such as a part of its own.
func (f Field) With(value string) Field {
	f.value = value
	return f
}

// Overridden returns the field with the value of a variable or flag, which source
// names in place of the file in any mistake.
func (f Field) Overridden(value, source string) Field {
	f.value, f.override = value, source
	return f
}

// Path reads a file name. One in a file is relative to that file; one in a
// variable or flag is relative to the working folder.
func (f Field) Path() string {
	path := f.Text()
	if path == "" && f.Present() {
		f.Fail("the path is empty; name a file or folder")
	}
	if path == "" || f.override != "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(f.document.path), path)
}

// Int reads a whole number within the bounds.
func (f Field) Int(least, most int) int {
	if !f.Present() {
		return 0
	}
	n, err := strconv.Atoi(f.Scalar())
	switch {
	case err == nil && least <= n && n <= most:
		return n
	case most == math.MaxInt:
		f.Fail("%s will not do; write a whole number, %d or more, in digits only", f.Quoted(), least)
	default:
		f.Fail("%s will not do; write a whole number from %d to %d", f.Quoted(), least, most)
	}
	return 0
}

// Duration reads a positive length of time, which must have a unit.
func (f Field) Duration() time.Duration {
	if !f.Present() {
		return 0
	}
	d, err := ParseDuration(f.Scalar())
	if err != nil {
		f.Fail("%w", err)
	}
	return d
}

// Size reads a count of bytes within the bounds, such as 4096 or "64MiB".
func (f Field) Size(least, most uint64) uint64 {
	if !f.Present() {
		return 0
	}
	n, err := ParseSize(f.Scalar(), least, most)
	if err != nil {
		f.Fail("%w", err)
	}
	return n
}

// List reads a list. A lone value counts as a list of one, and a variable or
// flag separates its items with commas.
func (f Field) List() []Field {
	var items []Field
	switch values := f.value.(type) {
	case nil:
	case []any:
		for i, value := range values {
			item := Field{document: f.document, name: fmt.Sprintf("%s[%d]", f.name, i), value: value}
			items = append(items, item.Require("fill in or remove the empty item"))
		}
	default:
		if f.override == "" {
			return []Field{f}
		}
		for value := range strings.SplitSeq(f.Text(), ",") {
			f.value = strings.TrimSpace(value)
			items = append(items, f)
		}
	}
	return items
}

// Scalar returns the value as it would be typed, so that a number means the same
// in every format, in quotes and in a variable.
func (f Field) Scalar() string {
	switch value := f.value.(type) {
	case float64:
		text := strconv.FormatFloat(value, 'f', -1, 64)
		// JSON has no integers. Elsewhere, 1.000 may well have meant a thousand.
		if f.document.format != "json" && !strings.Contains(text, ".") {
			text += ".0"
		}
		return text
	case []any:
		return "[...]"
	case map[string]any, map[any]any:
		return "{...}"
	default:
		return strings.TrimSpace(fmt.Sprint(value))
	}
}

// Quoted returns the value in a form for a message.
func (f Field) Quoted() string { return fmt.Sprintf("%.80q", f.Scalar()) }
