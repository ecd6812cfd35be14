package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Section is a set of named fields. Keys match in any letter case.
type Section struct {
	parent Field
	values map[string]any
}

// Section reads the field as a section that may hold only the known keys. An
// absent field gives an empty section.
func (f Field) Section(known ...string) Section {
	s := f.section()
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		if slices.Contains(known, key) {
			continue
		}
		unknown := s.Field(key)
		unknown.name = fmt.Sprintf("%q", unknown.name)
		if section, inner, dotted := strings.Cut(key, "."); dotted && slices.Contains(known, section) {
			unknown.Fail("unknown key; write %q in a section named %q", inner, section)
		} else if meant := nearest(key, known); meant != "" {
			unknown.Fail("unknown key; did you mean %q?", meant)
		} else {
			unknown.Fail("unknown key; the keys here are %s", strings.Join(known, ", "))
		}
	}
	return s
}

func (f Field) section() Section {
	s := Section{parent: f, values: map[string]any{}}
	values, ok := f.value.(map[string]any)
	if !ok && f.Present() {
		f.Fail("%s is not a section; write its keys beneath it", f.Quoted())
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		lower := strings.ToLower(key)
		if _, twice := s.values[lower]; twice {
			f.Fail("key %q appears twice, in different letter case; remove one", lower)
		}
		s.values[lower] = values[key]
	}
	return s
}

// Field returns the field with the given lower-case key, present or not.
func (s Section) Field(key string) Field {
	f := Field{document: s.parent.document, name: key, value: s.values[key]}
	if s.parent.name != "" {
		f.name = s.parent.name + "." + key
	}
	return f
}

// nearest returns the known key that a misspelt one most likely stands for.
func nearest(key string, known []string) string {
	best, least := "", min(3, 1+len(key)/2)
	for _, candidate := range known {
		if d := editDistance(key, candidate); d < least {
			best, least = candidate, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
