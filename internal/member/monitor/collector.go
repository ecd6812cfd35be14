package monitor

import (
	"encoding/hex"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

// states lists every state, so that each has a series before it first occurs.
var states = []serve.State{
	serve.Ordering, serve.CatchingUp, serve.WaitingForMembers, serve.WaitingForWormhole, serve.WaitingForDisk, serve.Diverged, "removed",
}

// collector turns one sample into metrics at each scrape.
type collector struct {
	sample     func() Sample
	suspicions *prometheus.CounterVec
}

// Describe sends nothing, which makes the registry check each scrape instead.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s, all := c.sample(), series{out: out}
	all.with(prometheus.Labels{
		"cluster_id": hex.EncodeToString(s.Cluster[:]), "member": strconv.Itoa(s.Member), "version": s.Version, "wormhole": s.Wormhole,
	}).gauge("pawl_info", "Always 1. The labels describe the member.", 1)
	for _, state := range states {
		all.with(prometheus.Labels{"state": string(state)}).gauge("pawl_state", "1 for the state that the member is in.", oneIf(s.State == state))
	}
	for _, kind := range []divergence.Kind{divergence.Outvoted, divergence.Split, divergence.Diverged} {
		all.with(prometheus.Labels{"finding": kind.String()}).
			gauge("pawl_state_finding", "1 for what the member has found out about its application's state.", oneIf(s.Finding.Kind == kind))
	}
	for _, name := range s.Features {
		all.with(prometheus.Labels{"feature": name}).gauge("pawl_feature", "1 if a feature that the member supports is on.", oneIf(s.FeaturesOn.Has(name)))
	}
	all.gauge("pawl_members", "Members in the roster in force.", float64(len(s.Members)))
	all.gauge("pawl_spare_members", "How many more members may fail, as this one sees it.", float64(s.spare()))
	all.gauge("pawl_epoch", "The epoch, which grows with each change of the streams.", float64(s.Epoch))
	all.gauge("pawl_decided_instance", "The last decided instance.", float64(s.Instance))
	all.gauge("pawl_lag_instances", "How far this member is behind what f+1 others report.", float64(s.behind()))
	all.gauge("pawl_log_entries", "The size of the log, with what has been pruned.", float64(s.Size))
	all.gauge("pawl_log_cosigned_entries", "The size of the newest checkpoint that f+1 members have signed.", float64(s.Cosigned))
	all.gauge("pawl_log_first_index", "The first index that has not been pruned.", float64(s.First))
	all.gauge("pawl_damaged_runs", "Runs of damaged frames that wait for a copy from a peer.", float64(s.Damaged))
	all.gauge("pawl_data_damaged", "1 if the last scrub of the data folder found damage.", oneIf(s.FolderDamaged))
	all.gauge("pawl_disk_full", "1 while the member refuses messages for want of room.", oneIf(s.DiskFull))
	if s.DiskSpare >= 0 {
		all.gauge("pawl_disk_spare_bytes", "Free space on the data folder's disk, less the headroom.", float64(s.DiskSpare))
	}
	all.gauge("pawl_queued_bytes", "The weight of the batches that wait for a frame.", float64(s.QueuedBytes))
	all.gauge("pawl_unordered_frames", "Frames that wait for a cut.", float64(s.UnorderedFrames))
	all.gauge("pawl_queued_events", "Events that wait for the member's loop.", float64(s.Events))
	all.gauge("pawl_client_connections", "Connections of keys that have a role.", float64(s.Clients))
	all.gauge("pawl_client_requests", "Open requests and streams of batches.", float64(s.Load.Streams))
	all.gauge("pawl_client_admitted_bytes", "The weight of clients' batches that wait to be ordered.", float64(s.Load.AdmittedBytes))
	all.counter("pawl_client_overloads_total", "Requests refused for overload.", float64(s.Load.Overloads))

	for _, member := range s.Members {
		// A member can be convicted in its own eyes too.
		peer := all.peer(member)
		peer.gauge("pawl_peer_convicted", "1 if the peer's stream holds proof of a lie.", oneIf(slices.Contains(s.Convicted, member)))
		if member == s.Member {
			continue
		}
		peer.gauge("pawl_peer_suspected", "1 if the peer's part in consensus is overdue.", oneIf(slices.Contains(s.Suspected, member)))
		peer.gauge("pawl_peer_state_differs", "1 if the peer's application has another state.", oneIf(slices.Contains(s.Differing, member)))
		if lag, known := s.lag(member); known {
			peer.gauge("pawl_peer_lag_instances", "How far a linked peer is behind this member, by its own word.", float64(lag))
		}
		// A counter that is born at 1 shows no increase.
		c.suspicions.WithLabelValues(strconv.Itoa(member))
	}
	for _, link := range s.Links {
		peer := all.peer(link.Member)
		peer.gauge("pawl_link_up", "1 if there is a link to the peer.", oneIf(link.Up))
		peer.gauge("pawl_link_queued_bytes", "Bytes that wait to be sent to the peer.", float64(link.Queued))
		peer.counter("pawl_link_sent_bytes_total", "Bytes sent to the peer, before encryption.", float64(link.Sent))
		peer.counter("pawl_link_received_bytes_total", "Bytes received from the peer, after decryption.", float64(link.Received))
	}
	c.suspicions.Collect(out)
}

// series emits values under one set of labels.
type series struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (s series) with(labels prometheus.Labels) series { return series{s.out, labels} }

func (s series) peer(member int) series {
	return s.with(prometheus.Labels{"peer": strconv.Itoa(member)})
}

func (s series) gauge(name, help string, value float64) {
	s.emit(prometheus.GaugeValue, name, help, value)
}

func (s series) counter(name, help string, value float64) {
	s.emit(prometheus.CounterValue, name, help, value)
}

func (s series) emit(kind prometheus.ValueType, name, help string, value float64) {
	desc := prometheus.NewDesc(name, help, nil, s.labels)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- metric
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
