package cli

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// sniffSize is the most that is read of the first line to learn its encoding.
	sniffSize = 512
	// fewestUnits is how many characters show UTF-16 without a mark or a line end.
	fewestUnits = 8
)

var errDamagedText = errors.New("damaged UTF-16 or UTF-32 text; save it as UTF-8, or give --raw to order its bytes as they are")

// wideEncoding is UTF-16 or UTF-32, in one byte order.
type wideEncoding struct {
	mark  string
	order binary.ByteOrder
}

// wideEncodings has UTF-32 first, since one of its marks begins with UTF-16's.
var wideEncodings = []wideEncoding{
	{"\xff\xfe\x00\x00", binary.LittleEndian},
	{"\x00\x00\xfe\xff", binary.BigEndian},
	{"\xff\xfe", binary.LittleEndian},
	{"\xfe\xff", binary.BigEndian},
}

// decodeLines drops a byte-order mark, and turns UTF-16 and UTF-32 into UTF-8. Any
// other input passes unchanged. It waits for no more than the first line.
// guessed reports UTF-16 that has no mark.
func decodeLines(in io.Reader) (text io.Reader, guessed bool, err error) {
	head, size := make([]byte, sniffSize), 0
	for err == nil && size < len(head) && bytes.IndexByte(head[:size], '\n') < 0 {
		var n int
		n, err = in.Read(head[size:])
		size += n
	}
	head = head[:size]
	if errors.Is(err, io.EOF) {
		in = strings.NewReader("") // A terminal would wait for a second Ctrl-D.
	} else if err != nil {
		return nil, false, err
	}
	after := func(mark string) io.Reader { return io.MultiReader(bytes.NewReader(head[len(mark):]), in) }
	for _, e := range wideEncodings {
		if bytes.HasPrefix(head, []byte(e.mark)) {
			return &wideReader{in: bufio.NewReader(after(e.mark)), encoding: e}, false, nil
		}
	}
	if mark := "\ufeff"; bytes.HasPrefix(head, []byte(mark)) {
		return after(mark), false, nil
	}
	for _, e := range wideEncodings {
		if e.resembles(head) {
			return &wideReader{in: bufio.NewReader(after("")), encoding: e}, true, nil
		}
	}
	return after(""), false, nil
}

func (e wideEncoding) width() int { return len(e.mark) }

func (e wideEncoding) unit(b []byte) rune {
	if e.width() == 2 {
		return rune(e.order.Uint16(b))
	}
	return rune(e.order.Uint32(b))
}

// resembles reports whether head is plainly UTF-16 in this byte order: mostly
// ASCII, with no control character, and either with a line end or long enough.
// Text in UTF-8 or a code page never is, since it has no zero byte.
func (e wideEncoding) resembles(head []byte) bool {
	if e.width() != 2 {
		return false
	}
	units, ascii, ended := len(head)/2, 0, false
	for i := range units {
		switch unit := e.unit(head[2*i:]); {
		case unit < ' ' && !strings.ContainsRune("\t\r\n", unit):
			return false
		case unit < utf8.RuneSelf:
			ascii++
			ended = ended || unit == '\n' && i > 0
		}
	}
	return 2*ascii > units && (ended || units >= fewestUnits)
}

// wideReader decodes to UTF-8. It fails on damage, where the decoders of
// golang.org/x/text would put U+FFFD into a log that can never be corrected.
type wideReader struct {
	in       *bufio.Reader
	encoding wideEncoding
	decoded  bytes.Buffer
	err      error
}

func (w *wideReader) Read(p []byte) (int, error) {
	// Only the first character is waited for.
	for w.err == nil && (w.decoded.Len() == 0 || w.decoded.Len() < len(p) && w.holdsCharacter()) {
		var r rune
		r, w.err = w.character()
		if w.err == nil {
			w.decoded.WriteRune(r)
		}
	}
	if w.decoded.Len() == 0 {
		return 0, w.err
	}
	return w.decoded.Read(p)
}

func (w *wideReader) holdsCharacter() bool {
	const longest = 4
	return w.in.Buffered() >= longest
}

func (w *wideReader) character() (rune, error) {
	r, err := w.unit()
	if err != nil || utf8.ValidRune(r) {
		return r, err
	}
	if w.encoding.width() == 2 {
		low, err := w.unit()
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		if pair := utf16.DecodeRune(r, low); pair != utf8.RuneError {
			return pair, nil
		}
	}
	return 0, errDamagedText
}

func (w *wideReader) unit() (rune, error) {
	b, err := w.in.Peek(w.encoding.width())
	if len(b) > 0 && errors.Is(err, io.EOF) {
		return 0, errDamagedText
	} else if err != nil {
		return 0, err
	}
	_, err = w.in.Discard(len(b))
	return w.encoding.unit(b), err
}
