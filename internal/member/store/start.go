package store

// StartAt gives an empty log the size of the one that its cluster was restored from, whose
// entries are kept elsewhere. Like the runs, that is derived: say it again after each Open
// that names no snapshot.
func (s *Store) StartAt(size uint64) error { return s.indexes.Runs.StartAt(size) }
