package client_test

import (
	"os/exec"
	"strings"
	"testing"
)

func TestTheClientLinksNoTPMDriver(t *testing.T) {
	t.Parallel()
	listed, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil || !strings.Contains(string(listed), "/internal/cluster\n") {
		t.Fatalf("go list gave %q and %v", listed, err)
	}
	for _, path := range strings.Fields(string(listed)) {
		if strings.Contains(path, "go-tpm") || strings.Contains(path, "wormhole/tpm") {
			t.Errorf("the client depends on %s", path)
		}
	}
}
