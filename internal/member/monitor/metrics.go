// Package monitor shows one member to its operator: Prometheus metrics, health
// checks and profiles, over HTTP.
package monitor

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

// unjournalledRun is how many signatures an orderly TPM counter keeps in RAM.
const unjournalledRun = 256

// Metrics counts what a member does. It is fed once for each instance, signature
// or sync, and never for a message. It is safe for concurrent use.
type Metrics struct {
	// registry is the node's own, since a process may hold several nodes.
	registry *prometheus.Registry

	messages, batches, dropped prometheus.Counter
	rounds                     prometheus.Histogram
	suspicions                 *prometheus.CounterVec
	signing, syncing           prometheus.Histogram
	failures, flashWrites      prometheus.Counter
	// wear is the flash writes of one signature.
	wear float64
}

// NewMetrics returns metrics that start at zero.
func NewMetrics() *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return with.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets})
	}
	// From a fast disk's sync to several times the slowest TPM's signature.
	seconds := []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5}
	return &Metrics{
		registry: registry,
		messages: counter("pawl_ordered_messages_total", "Entries that decisions have added to the log."),
		batches:  counter("pawl_ordered_batches_total", "Batches that decisions have added to the log."),
		dropped:  counter("pawl_dropped_batches_total", "Batches that a cut covered, but that were repeated, out of turn or not allowed."),
		rounds:   histogram("pawl_instance_rounds", "The round in which each instance was decided.", []float64{1, 2, 3, 4, 8, 16}),
		// The collector, which knows the peers, emits this one.
		suspicions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "pawl_suspicions_total", Help: "Times that this member began to suspect the peer.",
		}, []string{"peer"}),
		signing:     histogram("pawl_wormhole_sign_seconds", "Time for a signature, with any wait for the rate cap.", seconds),
		syncing:     histogram("pawl_disk_sync_seconds", "Time for a sync of the log.", seconds),
		failures:    counter("pawl_wormhole_failures_total", "Requests that the wormhole failed."),
		flashWrites: counter("pawl_wormhole_flash_writes_total", "Writes to the TPM's flash, estimated from the signatures."),
	}
}

// Decided counts an instance.
func (m *Metrics) Decided(d *atomicbcast.Decision) {
	var messages, batches int
	for i := range d.Batches {
		if b := &d.Batches[i]; b.Verdict == atomicbcast.Ordered {
			messages += len(b.Leaves)
			batches++
		}
	}
	m.messages.Add(float64(messages))
	m.batches.Add(float64(batches))
	m.dropped.Add(float64(len(d.Batches) - batches))
	m.rounds.Observe(float64(d.Round))
}

// Suspected counts a new suspicion.
func (m *Metrics) Suspected(member int) { m.suspicions.WithLabelValues(strconv.Itoa(member)).Inc() }

// Synced counts a sync of the log.
func (m *Metrics) Synced(took time.Duration) { m.syncing.Observe(took.Seconds()) }

// SetWormhole says what signs. Call it before the first Signed.
func (m *Metrics) SetWormhole(w wormholeid.Identity) {
	switch {
	case w.Kind != wormholeid.TPM:
	case wormholes.HasJournal(w):
		m.wear = 1
	default:
		m.wear = 1.0 / unjournalledRun
	}
}

// Signed counts a signature.
func (m *Metrics) Signed(took time.Duration) {
	m.signing.Observe(took.Seconds())
	m.flashWrites.Add(m.wear)
}

// WormholeFailed counts a request that the wormhole failed.
func (m *Metrics) WormholeFailed() { m.failures.Inc() }
