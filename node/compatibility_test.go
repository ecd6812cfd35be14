package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

// Each folder in testdata is a stopped cluster of one member, in the formats of one
// release, and is never made again. Its keys are for this test alone. The member
// listened on port 7400, and has ordered:
//
//	pawl submit first
//	pawl kv put colour green
//	pawl agree --protocol mr leader one
//	pawl member clients --add-writer KEY
//	pawl submit last
//
// It has a snapshot and frames after it, and a receipt for each message.
func TestStoredClustersStillOpen(t *testing.T) {
	t.Parallel()
	stored, err := filepath.Glob("testdata/format-*")
	if err != nil || len(stored) == 0 {
		t.Fatalf("found %v: %v", stored, err)
	}
	for _, folder := range stored {
		t.Run(filepath.Base(folder), func(t *testing.T) {
			c := &testCluster{Cluster: clustertest.At(t, setup.Layout{Dir: t.TempDir()}), t: t}
			require.NoError(t, os.CopyFS(c.Dir, os.DirFS(folder)))
			base := setuptest.BasePort(t)
			ports := strings.NewReplacer(":7400", fmt.Sprint(":", base), ":7450", fmt.Sprint(":", base+1))
			for _, file := range []string{c.ClusterFile(), c.NodeFile(1)} {
				text, err := os.ReadFile(file)
				require.NoError(t, err)
				require.NoError(t, os.WriteFile(file, []byte(ports.Replace(string(text))), 0o600))
			}
			c.Start(1)
			c.client = c.Client()

			c.expectLog(1, 2, c.submit([]string{"first", "", change, "last"}, "new"))
			if value, err := c.client.KV().Get(t.Context(), "colour"); err != nil || string(value) != "green" {
				t.Errorf("the stored key holds %q, %v", value, err)
			}
			if decision, err := c.Nodes[1].Agree(t.Context(), "mr", "leader", []byte("two")); err != nil || string(decision) != "one" {
				t.Errorf("the stored agreement gives %q, %v", decision, err)
			}
			for _, message := range []string{"first", "last"} {
				receipt, err := os.ReadFile(filepath.Join(folder, message+".receipt"))
				require.NoError(t, err)
				if entry, _, err := c.client.Verifier().Receipt(receipt); err != nil || string(entry.Data) != message {
					t.Errorf("the stored receipt gives %q, %v", entry.Data, err)
				}
			}
		})
	}
}
