package pbft_test

import (
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus/pbft"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func newReplica(cfg pbft.Config) error { return require.ErrorOf(pbft.NewReplica(cfg, kv.New())) }

func TestAdvisedLimitsAreAllowed(t *testing.T) {
	for _, c := range []struct {
		bad    int
		advice string
		set    func(*pbft.Config, int)
	}{
		{0, `replicas: give (\d+) to (\d+)`, func(c *pbft.Config, n int) { c.Replicas, c.Faults = n, 0 }},
		{-1, `faults: give (\d+) to (\d+)`, func(c *pbft.Config, n int) { c.Faults = n }},
		{6, `3f\+1 = (\d+)`, func(c *pbft.Config, n int) { c.Replicas, c.Faults = n, 2 }},
		{1 << 16, `clients: give at most (\d+)`, func(c *pbft.Config, n int) { c.Clients = make([]string, n) }},
		{-1, `batches: give (\d+) to (\d+)`, func(c *pbft.Config, n int) { c.Interval = n }},
		{-1, `give (\d+)ms to`, func(c *pbft.Config, n int) { c.Timeout = time.Duration(n) * time.Millisecond }},
		{2, `ms to (\d+)h`, func(c *pbft.Config, n int) { c.Timeout = time.Duration(n) * time.Hour }},
		{5, `no replica: give (\d+) to (\d+)`, func(c *pbft.Config, n int) { *c = config(n) }},
	} {
		require.AdvisedNumbersWork(t, c.bad, c.advice, func(n int) error {
			cfg := config(1)
			c.set(&cfg, n)
			return newReplica(cfg)
		})
	}
	require.AdvisedNumbersWork(t, 1, `whose first is party (\d+)`, func(self int) error {
		return require.ErrorOf(pbft.NewClient(config(self)))
	})
	require.AdvisedNumbersWork(t, pbft.MaxOperation+1, `keep to (\d+)`, func(size int) error {
		return require.Value(pbft.NewClient(config(5))).Invoke(make([]byte, size))
	})
}

func TestAdviceCompletesAConfig(t *testing.T) {
	public, own, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	require.Advice(t, require.ErrorOf(pbft.Ed25519(own.Seed(), nil)), "give an Ed25519 private key")
	require.Advice(t, require.ErrorOf(pbft.Ed25519(own, []ed25519.PublicKey{nil})), "give an Ed25519 public key")
	keys := require.Value(pbft.Ed25519(own, []ed25519.PublicKey{public}))

	cfg := pbft.Config{Replicas: 1}
	require.Advice(t, newReplica(cfg), "set Name and Keys")
	cfg.Name, cfg.Keys = "test", keys
	require.Advice(t, newReplica(cfg), "check Self and Keys")
	cfg.Self = 1
	require.Advice(t, require.ErrorOf(pbft.NewReplica(cfg, nil)), "give an application")
	require.NoError(t, newReplica(cfg))

	cfg = config(6)
	require.Advice(t, require.ErrorOf(pbft.NewClient(cfg)), "list it in Clients")
	cfg.Clients = append(cfg.Clients, "second")
	require.NoError(t, require.ErrorOf(pbft.NewClient(cfg)))
}
