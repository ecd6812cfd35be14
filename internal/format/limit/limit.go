// Package limit names the bounds that all members and clients of a cluster must
// agree on. Changing one changes the protocol.
package limit

const (
	// Members bounds a cluster. Every member hears every vote, so the work of
	// an instance grows with its square.
	Members = 31

	// MessageSize bounds one message or command.
	MessageSize = 1 << 20
	// BatchSize bounds an encoded batch. It leaves room for one message of the
	// largest size.
	BatchSize = MessageSize + 1<<10
	// BatchMessages bounds the messages in a batch, since each costs a hash in
	// memory however short it is.
	BatchMessages = 8192
	// BatchesInFlight bounds a session's unacknowledged batches. Members
	// remember where that many were placed, to answer retries.
	BatchesInFlight = 128
	// Sessions bounds the table that makes delivery exactly-once. A session
	// outlives its latest batch by at least this many messages.
	Sessions = 1 << 15

	// FrameSize bounds a frame's payload, and the weight of its batches. It is
	// what one signature can carry, so it sets the throughput on a slow TPM.
	FrameSize = 12 << 20
	// FrameVotes bounds a frame's consensus messages, for the log and for named
	// agreements each.
	FrameVotes = 16

	// BatchOverhead is added to a batch's size to give its weight. It stands for
	// the signature check.
	BatchOverhead = 2 << 10
	// MessageOverhead is added for each of its messages, and stands for a hash.
	MessageOverhead = 32
	// FrameOverhead stands for a certificate check, in the weight between
	// snapshots.
	FrameOverhead = 8 << 10
	// WindowWeight stops the reading of a stream whose unordered batches weigh
	// more than that.
	WindowWeight = 48 << 20
	// WindowFrames stops the reading of a stream with that many unordered frames.
	WindowFrames = 1 << 14
	// WindowInstances stops the reading of a stream that has voted that many
	// instances ahead.
	WindowInstances = 16

	// NameSize bounds the name of an agreement.
	NameSize = 128
	// ValueSize bounds the value of an agreement.
	ValueSize = 1024
	// OpenAgreements bounds the undecided agreements that one member speaks in.
	OpenAgreements = 64

	// Results bounds the latest commands' results, which members keep to answer
	// retries.
	Results = 1 << 16
	// ResultBytes bounds their size together.
	ResultBytes = 16 << 20

	// Keys bounds each list of client or admin keys.
	Keys = 4096
	// Addresses bounds the addresses of one member.
	Addresses = 16
	// Rejoins bounds how often a member may start a new stream on its own word
	// between two changes by the admins. Each leaves a record for good.
	Rejoins = 256
)
