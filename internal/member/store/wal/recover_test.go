package wal

import (
	"errors"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// recovered opens the log in a folder, and returns all that its replay found.
func recovered(t *testing.T, d *folder.Folder) (l *Log, pieces []Piece) {
	t.Helper()
	found, err := d.List()
	require.NoError(t, err)
	l = New(d, testMarker, MaxSegmentSize)
	r, damage, err := l.Recover(found, 0)
	if err != nil || damage != nil {
		t.Fatalf("damage %v, error %v", damage, err)
	}
	require.NoError(t, r.Replay(SegmentStart(1), nil, func(p Piece) error {
		pieces = append(pieces, p)
		return nil
	}))
	require.NoError(t, r.Repair())
	return l, pieces
}

// The forger here knows more than a client can: the folder's marker.
func TestRecordsInsideAPayloadAreNotTakenUp(t *testing.T) {
	d, err := folder.Lock(vfs.NewMem())
	require.NoError(t, err)
	l, _ := recovered(t, d)
	first, err := l.AppendFrame(2, 1, nil, []byte("first"))
	require.NoError(t, err)
	outer := l.End()
	copyOfLog := make([]byte, outer.Offset())
	require.NoError(t, d.Read(outer.File(), copyOfLog, 0))
	forged := header{Label: Label{Frame, 9, 1}}
	_, outerErr := l.AppendFrame(7, 1, nil, slices.Concat(
		forged.encode(nil, testMarker+1, outer+HeaderSize), // right place, wrong marker
		forged.encode(nil, testMarker, outer),              // right marker, wrong place
		copyOfLog,
	))
	last, err := l.AppendFrame(2, 2, nil, []byte("last"))
	require.NoError(t, errors.Join(outerErr, err, l.Sync(), d.Write(outer.File(), []byte{0}, outer.Offset())))

	_, got := recovered(t, d)
	want := []Piece{
		{Extent: Extent{first, outer}, Label: Label{Frame, 2, 1}},
		{Extent: Extent{outer, last}, Fault: reasonHeader},
		{Extent: Extent{last, l.End()}, Label: Label{Frame, 2, 2}},
	}
	if !slices.EqualFunc(got, want, func(a, b Piece) bool { return a.Extent == b.Extent && a.Label == b.Label && a.Fault == b.Fault }) {
		t.Fatalf("replayed %+v, want %+v", got, want)
	}
}
