//go:build cometbft

package main

import (
	"bytes"
	"context"
	"errors"
	"sync"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/node"

	"github.com/pawl-bft/pawl/internal/cli/load"
)

// application serves all validators. It does nothing with a block but acknowledge
// it, as soon as the first of them has stored it.
type application struct {
	abci.BaseApplication

	mu     sync.Mutex
	height int64
	// pipes is indexed by a transaction's first byte.
	pipes [validators]func(count int)
}

func (a *application) FinalizeBlock(ctx context.Context, block *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	a.acknowledge(block)
	return a.BaseApplication.FinalizeBlock(ctx, block)
}

func (a *application) acknowledge(block *abci.RequestFinalizeBlock) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if block.Height <= a.height {
		return
	}
	a.height = block.Height
	var counts [validators]int
	for _, tx := range block.Txs {
		counts[tx[0]]++
	}
	for i, count := range counts {
		if count > 0 {
			a.pipes[i](count)
		}
	}
}

// pipe puts each transaction straight into some validators' mempools, which keep
// the order.
type pipe struct {
	context.Context
	number byte
	nodes  []*node.Node
}

func (a *application) through(number byte, nodes []*node.Node) load.Opener {
	return func(ctx context.Context, acknowledged func(int)) load.Pipe {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.pipes[number] = acknowledged
		return pipe{ctx, number, nodes}
	}
}

func (p pipe) Send(message []byte) error {
	tx := bytes.Clone(message)
	tx[0] = p.number
	for _, n := range p.nodes {
		if err := n.Mempool().CheckTx(tx, nil, mempool.TxInfo{}); err != nil && !errors.Is(err, mempool.ErrTxInCache) {
			return err
		}
	}
	return nil
}

func (p pipe) Err() error { return context.Cause(p.Context) }
func (pipe) Close() error { return nil }
