package client

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// Both formats are a header, fields, one hash a line, an empty line and a note.
const (
	receiptHeader     = "c2sp.org/tlog-proof@v1"
	consistencyHeader = "pawl/consistency-proof@v1"
	// handoverField begins each of the lines that may come before either, or
	// before a note.
	handoverField = "pawl/handover@v1 "
	// mostHashes exceeds any proof in a tree of ledger.MaxSize.
	mostHashes = 128
)

type receipt struct {
	record []byte
	index  uint64
	proof  []ledger.Hash
	note   []byte
}

func (r receipt) text() []byte {
	b := base64.StdEncoding.AppendEncode([]byte(receiptHeader+"\nextra "), r.record)
	return appendProof(fmt.Appendf(b, "\nindex %d\n", r.index), r.proof, r.note)
}

func parseReceipt(text string) (r receipt, err error) {
	p := &parser{rest: text}
	p.header(receiptHeader)
	r.record, err = base64.StdEncoding.Strict().DecodeString(p.field("extra"))
	if err != nil {
		p.fail("the entry is not in base64")
	}
	r.index = p.number("index")
	r.proof, r.note = p.proof()
	return r, p.err
}

type consistency struct {
	older uint64
	proof []ledger.Hash
	note  []byte
}

func (c consistency) text() []byte {
	return appendProof(fmt.Appendf(nil, "%s\nold %d\n", consistencyHeader, c.older), c.proof, c.note)
}

func parseConsistency(text string) (c consistency, err error) {
	p := &parser{rest: text}
	p.header(consistencyHeader)
	c.older = p.number("old")
	c.proof, c.note = p.proof()
	return c, p.err
}

func appendProof(b []byte, proof []ledger.Hash, note []byte) []byte {
	for _, h := range proof {
		b = append(base64.StdEncoding.AppendEncode(b, h[:]), '\n')
	}
	return append(append(b, '\n'), note...)
}

// attach puts before text the handovers that a checkpoint of that size needs.
func (v view) attach(size uint64, text []byte) []byte {
	var b []byte
	for _, handover := range v.handovers(size) {
		b = append(base64.StdEncoding.AppendEncode(append(b, handoverField...), handover), '\n')
	}
	return append(b, text...)
}

// detach restores saved text and verifies its handovers. It returns the view
// after them, and the text that follows.
func (v view) detach(saved []byte) (view, string, error) {
	text, err := restore(saved)
	for err == nil && strings.HasPrefix(text, handoverField) {
		var line string
		line, text, _ = strings.Cut(text[len(handoverField):], "\n")
		handover, undecodable := base64.StdEncoding.Strict().DecodeString(line)
		if undecodable != nil {
			return view{}, "", fmt.Errorf("%w: a handover is not in base64", ErrMalformed)
		}
		v, err = v.extend(handover)
	}
	return v, text, err
}

// restore undoes what editors and shells do to text: another encoding, other line
// ends, and space around lines or around the whole.
func restore(saved []byte) (string, error) {
	text, err := config.DecodeText(saved)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	var b strings.Builder
	for line := range strings.Lines(strings.TrimSpace(text)) {
		b.WriteString(strings.TrimSpace(line))
		b.WriteByte('\n')
	}
	return b.String(), nil
}

// parser reads lines, and keeps the first error.
type parser struct {
	rest string
	line int
	err  error
}

func (p *parser) fail(problem string) {
	if p.err == nil {
		p.err = fmt.Errorf("%w: line %d: %s", ErrMalformed, p.line, problem)
	}
}

func (p *parser) next() string {
	p.line++
	line, rest, found := strings.Cut(p.rest, "\n")
	p.rest = rest
	if !found {
		p.fail("the text ends before its checkpoint")
	}
	return line
}

func (p *parser) header(want string) {
	if line := p.next(); line != want {
		p.fail(fmt.Sprintf("found %.40q where this release reads %q", line, want))
	}
}

func (p *parser) field(name string) string {
	value, ok := strings.CutPrefix(p.next(), name+" ")
	if !ok {
		p.fail(fmt.Sprintf("it should begin with %q", name))
	}
	return value
}

func (p *parser) number(name string) uint64 {
	value := p.field(name)
	n, err := strconv.ParseUint(value, 10, 64)
	if err != nil || strconv.FormatUint(n, 10) != value {
		p.fail(fmt.Sprintf("%.30q is not a number", value))
	}
	return n
}

func (p *parser) proof() (proof []ledger.Hash, note []byte) {
	for line := p.next(); line != "" && p.err == nil; line = p.next() {
		h, err := ledger.ParseHash(line)
		if err != nil {
			p.fail(err.Error())
		}
		proof = append(proof, h)
		if len(proof) > mostHashes {
			p.fail("the proof is too long")
		}
	}
	return proof, []byte(p.rest)
}
