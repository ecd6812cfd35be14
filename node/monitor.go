package node

import (
	"context"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/monitor"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

func (l *loop) startMonitor(ctx context.Context, server *serve.Server) (*monitor.Server, error) {
	return monitor.Listen(ctx, monitor.Options{
		Address:   l.id.settings.Monitor,
		Profiling: l.id.settings.Profiling,
		Metrics:   l.metrics,
		Sample:    func() monitor.Sample { return l.sample(server) },
		Logger:    l.logger,
	})
}

// sample reads only what the loop has published.
func (l *loop) sample(server *serve.Server) monitor.Sample {
	status, v := l.board.status.Load(), l.board.view.Load()
	s := monitor.Sample{
		Status: backend{l}.Status(), Cluster: l.id.cluster.ID, Member: l.id.settings.Member,
		Size: status.Size, Cosigned: v.cosigned.Size, First: status.First,
		Reported: status.Peers, Links: l.links.Status(),
		QueuedBytes: status.Queued, UnorderedFrames: status.Unordered, Events: len(l.events), Damaged: status.Holes,
		DiskFull: l.board.diskFull.Load() != nil, DiskSpare: l.board.diskSpare.Load(), FolderDamaged: l.board.damaged.Load(),
		Clients: l.host.Clients(), Load: server.Load(), Busy: l.board.stepping.elapsed(),
	}
	for _, m := range v.roster.Members {
		s.Members = append(s.Members, m.Number)
	}
	return s
}

// countSuspicions misses one that begins and ends within statusAge.
func (l *loop) countSuspicions(before, now *replica.Status) {
	for _, member := range now.Suspected {
		if !slices.Contains(before.Suspected, member) {
			l.metrics.Suspected(member)
		}
	}
}
