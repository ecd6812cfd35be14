//go:build cometbft

// Command cometbft measures four validators of CometBFT. Its build tag keeps
// CometBFT's many dependencies out of "make test" and "make lint".
package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/pawl-bft/pawl/bench/internal/peer"
	"github.com/pawl-bft/pawl/internal/cli/load"
)

const validators = 4

func main() { peer.Main(start) }

func start(job peer.Job) ([]load.Opener, error) {
	genesis := &types.GenesisDoc{ChainID: "bench", GenesisTime: time.Now(), ConsensusParams: types.DefaultConsensusParams()}
	genesis.ConsensusParams.Block.MaxBytes = 16 << 20
	var keys [validators]ed25519.PrivKey
	for i := range keys {
		keys[i] = ed25519.GenPrivKey()
		genesis.Validators = append(genesis.Validators, types.GenesisValidator{PubKey: keys[i].PubKey(), Power: 1})
	}
	if err := genesis.ValidateAndComplete(); err != nil {
		return nil, err
	}
	app := new(application)
	var nodes []*node.Node
	var earlier []string
	for i, key := range keys {
		c, nodeKey := settings(job), &p2p.NodeKey{PrivKey: ed25519.GenPrivKey()}
		c.SetRoot(filepath.Join(job.Dir, fmt.Sprint(i)))
		config.EnsureRoot(c.RootDir)
		address := fmt.Sprint("127.0.0.1:", job.BasePort+i)
		c.P2P.ListenAddress, c.P2P.PersistentPeers = "tcp://"+address, strings.Join(earlier, ",")
		earlier = append(earlier, p2p.IDAddressString(nodeKey.ID(), address))
		n, err := node.NewNode(c, privval.NewFilePV(key, c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()), nodeKey,
			proxy.NewConnSyncLocalClientCreator(app), func() (*types.GenesisDoc, error) { return genesis, nil },
			openDB, node.DefaultMetricsProvider(c.Instrumentation), log.NewFilter(log.NewTMLogger(os.Stderr), log.AllowError()))
		if err != nil {
			return nil, err
		}
		if err := n.Start(); err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
	}
	unready := func(n *node.Node) bool {
		return n.ConsensusReactor().WaitSync() || n.Switch().Peers().Size() < validators-1
	}
	for deadline := time.Now().Add(time.Minute); slices.ContainsFunc(nodes, unready); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("the %d validators did not find each other", validators)
		}
	}
	if !job.Spread {
		return []load.Opener{app.through(0, nodes)}, nil
	}
	var openers []load.Opener
	for i := range nodes {
		openers = append(openers, app.through(byte(i), nodes[i:i+1]))
	}
	return openers, nil
}

func settings(job peer.Job) *config.Config {
	pause := 5 * time.Millisecond
	if job.Latency {
		pause = time.Millisecond
	}
	c := config.DefaultConfig()
	c.RPC.ListenAddress = ""
	c.TxIndex.Indexer = "null"
	c.Storage.DiscardABCIResponses = true

	c.Consensus.TimeoutCommit, c.Consensus.SkipTimeoutCommit = 0, true
	c.Consensus.PeerGossipSleepDuration = pause
	// Without gossip, a validator with an empty mempool would hold up the others.
	c.Consensus.CreateEmptyBlocks = job.Spread

	c.Mempool.Size, c.Mempool.Broadcast, c.Mempool.Recheck = 200_000, false, false
	if job.Spread {
		c.Mempool.CacheSize = 0
	} else {
		// A transaction may be committed before the last mempool is given it.
		c.Mempool.CacheSize = c.Mempool.Size
	}

	c.P2P.PexReactor, c.P2P.AddrBookStrict, c.P2P.AllowDuplicateIP = false, false, true
	c.P2P.SendRate, c.P2P.RecvRate = 2<<30, 2<<30
	c.P2P.MaxPacketMsgPayloadSize, c.P2P.FlushThrottleTimeout = 65<<10, pause
	return c
}

func openDB(ctx *config.DBContext) (dbm.DB, error) {
	return dbm.NewGoLevelDBWithOpts(ctx.ID, ctx.Config.DBDir(), &opt.Options{WriteBuffer: 32 << 20, Compression: opt.NoCompression})
}
