package main

import (
	"go/parser"
	"go/token"
	"testing"
)

const root = "../../.."

func TestEveryPatchApplies(t *testing.T) {
	for _, f := range faults {
		patched, err := f.patch(root)
		if err != nil {
			t.Errorf("%s: %v", f.name, err)
		}
		for file, text := range patched {
			if _, err := parser.ParseFile(token.NewFileSet(), file, text, 0); err != nil {
				t.Errorf("%s: %v", f.name, err)
			}
		}
	}
}

func TestStalePatchIsAnError(t *testing.T) {
	for _, old := range []string{"text that is not there", "return"} {
		if _, err := (fault{edits: []edit{{mrFile, old, ""}}}).patch(root); err == nil {
			t.Errorf("a patch of %q applied", old)
		}
	}
}
