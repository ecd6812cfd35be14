package express

// Reason says why a member closed a run.
type Reason int

// The reasons. Only BadBlock and BadHave show that another member is faulty.
const (
	None Reason = iota
	Started
	OldFolder
	LinkLost
	BlockOverdue
	BatchOverdue
	PeerClosed
	StreamWork
	BadBlock
	BadHave
	Wasteful
	Aged
	Wormhole
	Blackout
	// Reasons is one above the last.
	Reasons
)

var reasonTexts = [Reasons][2]string{
	None:         {"", ""},
	Started:      {"started", "the member has started"},
	OldFolder:    {"old_folder", "its data folder may lack what it said in the run"},
	LinkLost:     {"link_lost", "a link to a member is down"},
	BlockOverdue: {"block_overdue", "a block was not locked by all members in time"},
	BatchOverdue: {"batch_overdue", "a batch was not ordered in time"},
	PeerClosed:   {"peer_closed", "another member has closed it"},
	StreamWork:   {"stream_work", "a change, a rejoin or a named agreement needs the wormholes"},
	BadBlock:     {"bad_block", "the leader sent a block that breaks the rules"},
	BadHave:      {"bad_have", "a member sent a signature that does not fit the block"},
	Wasteful:     {"wasteful", "too many of its batches left no entry"},
	Aged:         {"aged", "it has reached the greatest age of a run"},
	Wormhole:     {"wormhole", "the member's wormhole cannot sign"},
	Blackout:     {"blackout", "the members are restarting after a blackout"},
}

// String returns the reason's name in metrics and in JSON.
func (r Reason) String() string { return reasonTexts[r][0] }

// Explain returns the reason as a clause.
func (r Reason) Explain() string { return reasonTexts[r][1] }
