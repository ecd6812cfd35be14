package wormholes

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"

	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// The variables that hold the TPM's passwords when no file is named.
const (
	OwnerPasswordVariable       = "PAWL_TPM_OWNER_PASSWORD"
	EndorsementPasswordVariable = "PAWL_TPM_ENDORSEMENT_PASSWORD"
)

const (
	servicePrefix = "service:"
	// maxPassword is the size of the longest hash that a TPM has.
	maxPassword = 64
	// MinRate is the lowest cap, one signature a minute.
	MinRate = 1.0 / 60
)

// Settings say where a wormhole is.
type Settings struct {
	// Address is "soft" or empty, a TPM device's path, unix:PATH or tcp:HOST:PORT
	// for swtpm, or service:PATH for a wormhole service.
	Address string
	// Dir holds the wormhole's private files. A service's client needs none.
	Dir string
	// The files that hold the TPM's passwords. A file takes precedence over the
	// environment, and without either a password is empty.
	OwnerPasswordFile, EndorsementPasswordFile string
	// MaxRate caps the signatures per second. Zero means no cap.
	MaxRate float64
}

// Journal says whether a new wormhole keeps a journal.
type Journal string

// JournalAuto, like the zero value, spares a device's flash and gives every other
// wormhole a journal.
const (
	JournalAuto Journal = "auto"
	JournalOn   Journal = "on"
	JournalOff  Journal = "off"
)

// ParseJournal checks a user's choice.
func ParseJournal(s string) (Journal, error) {
	switch j := Journal(s); j {
	case "", JournalAuto:
		return JournalAuto, nil
	case JournalOn, JournalOff:
		return j, nil
	}
	return "", fmt.Errorf("unknown journal mode %q; write auto, on or off", s)
}

// At reports whether a wormhole provisioned at the address gets a journal.
func (j Journal) At(address string) bool {
	return j == JournalOn || j != JournalOff && !strings.HasPrefix(address, "/")
}

// CheckAddress checks the form of Settings.Address, and connects to nothing.
func CheckAddress(address string) error {
	s := Settings{Address: address}
	if path, ok := s.service(); s.Soft() || ok && path != "" {
		return nil
	}
	_, err := tpm.ParseAddress(address)
	return err
}

// CheckRate checks Settings.MaxRate.
func CheckRate(rate float64) error {
	if rate == 0 || rate >= MinRate && !math.IsInf(rate, 0) {
		return nil
	}
	return fmt.Errorf("a cap of %v signatures a second is out of range; write 0 for none, or at least 0.017", rate)
}

// Soft reports whether the settings name a soft wormhole.
func (s Settings) Soft() bool { return s.Address == "" || s.Address == string(wormholeid.Soft) }

func (s Settings) service() (path string, ok bool) {
	return strings.CutPrefix(s.Address, servicePrefix)
}

// TPM returns how to reach the TPM, with its endorsement password. It leaves out
// the owner's, so that a node need not be able to read it.
func (s Settings) TPM() (config tpm.Config, err error) {
	if _, ok := s.service(); ok {
		return config, errors.New("a wormhole service only signs; run this as the service's user, with the address and folder that it serves")
	}
	config.Dial, err = tpm.ParseAddress(s.Address)
	if err != nil {
		return config, err
	}
	config.EndorsementPassword, err = password(s.EndorsementPasswordFile, EndorsementPasswordVariable)
	return config, err
}

// TPMAsOwner is TPM, with the owner's password too.
func (s Settings) TPMAsOwner() (tpm.Config, error) {
	config, err := s.TPM()
	if err == nil {
		config.OwnerPassword, err = password(s.OwnerPasswordFile, OwnerPasswordVariable)
	}
	return config, err
}

// password takes text, less one line ending, or bytes written as hex:DIGITS.
func password(file, variable string) ([]byte, error) {
	source, b := variable, []byte(os.Getenv(variable))
	if file != "" {
		f, err := os.Open(file)
		if err != nil {
			return nil, fmt.Errorf("read the TPM's password: %w", err)
		}
		defer func() { _ = f.Close() }()
		b, err = io.ReadAll(io.LimitReader(f, 4*maxPassword))
		if err != nil {
			return nil, fmt.Errorf("read the TPM's password: %w", err)
		}
		source, b = file, bytes.TrimSuffix(bytes.TrimSuffix(b, []byte("\n")), []byte("\r"))
	}
	if digits, ok := bytes.CutPrefix(b, []byte("hex:")); ok {
		var err error
		b, err = hex.AppendDecode(nil, digits)
		if err != nil {
			// The decoder's message would quote the password.
			return nil, fmt.Errorf("the password in %q starts with hex: and is not hexadecimal; correct it", source)
		}
	}
	if len(b) > maxPassword {
		return nil, fmt.Errorf("the password in %q is longer than the %d bytes that a TPM takes; correct it", source, maxPassword)
	}
	return b, nil
}
