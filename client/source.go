package client

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/edsig"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// agreementBytes bounds what one member can make a backup hold in memory.
const agreementBytes = 16 << 20

// BackupSource returns the cluster as the program's backup command reads it. Its type
// is internal, and no part of the stable API.
func (c *Client) BackupSource() source.Source { return &backupSource{reader: reader{client: c}} }

// backupSource makes do with one member, since all that it takes is proved.
type backupSource struct{ reader }

func (s *backupSource) Cluster() *cluster.Cluster { return s.client.directory.present().cluster }

func (s *backupSource) Head(ctx context.Context) (source.Head, error) {
	d := s.client.directory
	if err := s.client.identity.mayRead(ctx, d); err != nil {
		return source.Head{}, err
	}
	// This poll ends even if the cluster cannot order, which is when a backup matters most.
	head, err := pollHeads(ctx, d, heads.OneCopy)
	if err != nil || len(s.reachable()) < d.present().vouchers() {
		return source.Head{Signed: head, Size: head.Size}, err
	}
	patient, cancel := context.WithTimeout(ctx, 2*unsettledPatience)
	defer cancel()
	newest, err := pollHeads(patient, d, heads.Newest)
	if err != nil {
		return source.Head{Signed: head, Size: head.Size}, context.Cause(ctx)
	}
	return source.Head{Signed: newest, Size: newest.Size, Whole: true}, nil
}

func (s *backupSource) reachable() []*member {
	return slices.DeleteFunc(slices.Clone(s.client.directory.present().members), func(m *member) bool { return !m.connected() })
}

func (s *backupSource) Page(ctx context.Context, from uint64) (page source.Page, err error) {
	var pruned error
	failures := map[*member]error{}
	err = s.client.directory.askAny(ctx, nil, s.sources, func(ctx context.Context, m *member) (err error) {
		if m != s.source {
			s.source, s.since = m, time.Now()
		}
		page, err = askPage(ctx, m, from)
		if err == nil {
			return nil
		}
		failures[m] = err
		pruned = s.pruned(failures, from)
		if pruned != nil {
			return nil
		}
		return err
	})
	if _, agreed := errors.AsType[*PrunedError](err); agreed {
		pruned = lowestKept(failures, from)
	}
	if pruned != nil {
		return source.Page{}, pruned
	}
	return page, err
}

// pruned believes fewer than f+1 members that an entry is gone, if no other can be reached.
func (s *backupSource) pruned(failures map[*member]error, index uint64) error {
	for _, m := range s.client.directory.present().members {
		if failures[m] == nil || (m.connected() && firstKept(failures[m]) <= index) {
			return nil
		}
	}
	return lowestKept(failures, index)
}

// lowestKept returns nil unless some member says that it has pruned the entry.
func lowestKept(failures map[*member]error, index uint64) error {
	lowest := uint64(math.MaxUint64)
	for _, err := range failures {
		if first := firstKept(err); first > index {
			lowest = min(lowest, first)
		}
	}
	if lowest > ledger.MaxSize {
		return nil
	}
	return &source.PrunedError{First: lowest}
}

func firstKept(err error) uint64 {
	if r, ok := errors.AsType[refusalError](err); ok && r.GetReason() == wire.Refusal_PRUNED {
		return r.GetFirstIndex()
	}
	return 0
}

func askPage(ctx context.Context, m *member, from uint64) (source.Page, error) {
	a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Read{Read: &wire.ReadRequest{From: from}}})
	switch {
	case err != nil:
		return source.Page{}, err
	case a.GetRead() == nil:
		return source.Page{}, errWrongAnswer
	case len(a.body) == 0:
		return source.Page{}, errBehind
	}
	checkpoint, err := m.believeOrProve(ctx, a.GetRead().GetCheckpoint())
	if err != nil {
		return source.Page{}, err
	}
	page, err := provePage(checkpoint, a, from)
	if err != nil {
		return source.Page{}, falseAnswer(err)
	}
	return page, nil
}

func provePage(checkpoint ledger.Cosigned, a answer, from uint64) (page source.Page, err error) {
	first := a.GetRead().GetFirst()
	if first > from || from >= checkpoint.Size {
		return page, fmt.Errorf("a page from index %d of %d does not hold index %d", first, checkpoint.Size, from)
	}
	batches, leaves, err := blocks.ParsePage(a.body, wire.MaxPageEntries)
	if err != nil {
		return page, err
	}
	proof, err := ledger.SplitHashes(a.GetRead().GetProof())
	if err != nil {
		return page, err
	}
	if err := checkpoint.VerifyRange(first, leaves[:min(uint64(len(leaves)), checkpoint.Size-first)], proof); err != nil {
		return page, fmt.Errorf("entries from index %d: %w", first, err)
	}
	page.Batches, page.Seal.Note = batches, checkpoint.Note
	page.Start, page.Seal.Rest, err = ledger.SplitRangeProof(first, proof)
	if err != nil {
		return page, err
	}
	return page.Keep(from, checkpoint.Size)
}

func (m *member) copy(ctx context.Context, request *wire.CopyRequest) (answer, error) {
	a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Copy{Copy: request}})
	if r, ok := errors.AsType[refusalError](err); ok && r.GetReason() == wire.Refusal_INVALID {
		return answer{}, source.ErrUnsupported
	}
	if err == nil && a.GetCopy() == nil {
		return answer{}, errWrongAnswer
	}
	return a, err
}

// askReachable asks the members that the head poll has reached, once and all at a time.
// It fails only if none answers.
func askReachable[T any](ctx context.Context, s *backupSource, ask func(context.Context, *member) (T, error)) (answers map[int]T, err error) {
	ctx, cancel := s.client.life.withTimeout(ctx)
	defer cancel()
	members := s.reachable()
	if len(members) == 0 {
		members = s.client.directory.present().members
	}
	replies := make([]reply[T], len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() { replies[i].value, replies[i].err = ask(ctx, m) })
	}
	asking.Wait()
	answers = map[int]T{}
	for i, r := range replies {
		switch {
		case r.err == nil:
			answers[members[i].number] = r.value
		case errors.Is(r.err, source.ErrUnsupported):
			err = cmp.Or(err, r.err)
		default:
			err = fmt.Errorf("member %d: %s", members[i].number, describe(r.err))
		}
	}
	if len(answers) == 0 {
		return nil, err
	}
	return answers, nil
}

func (s *backupSource) Offers(ctx context.Context) ([]source.Offer, error) {
	offers, err := askReachable(ctx, s, func(ctx context.Context, m *member) (source.Offer, error) {
		a, err := m.copy(ctx, &wire.CopyRequest{Part: &wire.CopyRequest_Offer_{Offer: &wire.CopyRequest_Offer{}}})
		return source.Offer{Manifest: a.body, Vouchers: a.GetCopy().GetVouchers()}, err
	})
	return slices.Collect(maps.Values(offers)), err
}

// Chunk asks each member once, since all may have dropped the snapshot for a newer one.
func (s *backupSource) Chunk(ctx context.Context, instance uint64, index int, sum [32]byte) (_ []byte, err error) {
	request := &wire.CopyRequest{Part: &wire.CopyRequest_Chunk_{Chunk: &wire.CopyRequest_Chunk{Instance: instance, Index: uint32(index)}}}
	for _, m := range s.sources() {
		attempt, cancel := s.client.life.withTimeout(ctx)
		a, failure := m.copy(attempt, request)
		cancel()
		if failure == nil && sha256.Sum256(a.body) != sum {
			failure = falseAnswer(errors.New("the chunk is not the snapshot's"))
		}
		if failure == nil {
			return a.body, nil
		}
		m.blame(failure)
		err = fmt.Errorf("member %d: %s", m.number, describe(failure))
	}
	return nil, err
}

func (s *backupSource) Agreements(ctx context.Context) (decided []source.Agreement, signers int, err error) {
	lists, err := askReachable(ctx, s, s.agreementsOf)
	signatures := map[atomicbcast.Agreement]roster.Signatures{}
	for _, list := range lists {
		for _, a := range list {
			if signatures[a.Agreement] == nil {
				signatures[a.Agreement], decided = a.Signatures, append(decided, a)
			}
			maps.Copy(signatures[a.Agreement], a.Signatures)
		}
	}
	return decided, len(lists), err
}

func (s *backupSource) agreementsOf(ctx context.Context, m *member) (list []source.Agreement, err error) {
	after := &wire.CopyRequest_Agreements{}
	for size := 0; size <= agreementBytes; {
		a, err := m.copy(ctx, &wire.CopyRequest{Part: &wire.CopyRequest_Agreements_{Agreements: after}})
		if err != nil || len(a.GetCopy().GetAgreements()) == 0 {
			return list, err
		}
		for _, signed := range a.GetCopy().GetAgreements() {
			agreement, ok := openAgreement(s.Cluster().ID, m.seat, signed)
			if !ok {
				return nil, falseAnswer(errors.New("an agreement is malformed, or not signed"))
			}
			list = append(list, source.Agreement{Agreement: agreement, Signatures: roster.Signatures{m.number: signed.GetSignature()}})
			after = &wire.CopyRequest_Agreements{AfterProtocol: signed.GetProtocol(), AfterName: signed.GetName()}
			size += len(agreement.Name) + len(agreement.Decision) + 2*len(signed.GetSignature())
		}
	}
	return nil, fmt.Errorf("its named agreements take more than %d MiB", agreementBytes>>20)
}

func openAgreement(id [32]byte, signer cluster.Member, signed *wire.CopyResponse_Agreement) (a atomicbcast.Agreement, ok bool) {
	a.Protocol, a.Name, a.Decision = atomicbcast.Protocol(signed.GetProtocol()), string(signed.GetName()), string(signed.GetDecision())
	wellFormed := (a.Protocol == atomicbcast.MR || a.Protocol == atomicbcast.BO) &&
		a.Name != "" && len(a.Name) <= limit.NameSize && len(a.Decision) <= limit.ValueSize
	return a, wellFormed && edsig.Verify(signer.Key, roster.AgreementStatement(id, a), signed.GetSignature())
}
