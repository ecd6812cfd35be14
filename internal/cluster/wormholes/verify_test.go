package wormholes

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestABadIdentityInAClusterFileNamesItsKeyAndTheFix(t *testing.T) {
	const example = "../../../configs/cluster.yaml"
	text := string(require.Value(os.ReadFile(example)))
	second := base64.StdEncoding.EncodeToString(require.Value(LoadCluster(example)).Members[1].Wormhole.Identity.Bytes)
	for _, mistake := range []struct{ old, new, key string }{
		{second, second[:40], "members[1].wormhole.identity"},
		{"kind: soft", "kind: tpm", "members[0].wormhole.identity"},
	} {
		path := filepath.Join(t.TempDir(), "c.yaml")
		require.NoError(t, os.WriteFile(path, []byte(strings.Replace(text, mistake.old, mistake.new, 1)), 0o600))
		_, err := LoadCluster(path)
		if err == nil || !strings.HasPrefix(err.Error(), path+": "+mistake.key+": ") || !strings.Contains(err.Error(), "copy it again") {
			t.Errorf("%s: got %v", mistake.new, err)
		}
	}
}
