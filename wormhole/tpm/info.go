package tpm

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole"
)

// Info says whether a TPM can be a wormhole, and at what cost.
type Info struct {
	// Maker is the TPM's own text. Escape it before showing it.
	Maker    string
	Firmware string
	// Lacks names what a wormhole needs and this TPM does not have.
	Lacks []string
	// Certified reports whether it stores an RSA-2048 endorsement certificate.
	Certified bool
	// SignTime is the median time of five commands like those of a signature,
	// without its flash write. It is zero if the TPM lacks something.
	SignTime time.Duration
	// SignaturesPerWrite is how far the counter moves between two flash writes.
	// A journal adds a write to every signature.
	SignaturesPerWrite uint64
	// ContextGap is how often sessions can be saved while another lies unused.
	ContextGap uint32
	// Boot changes whenever the TPM starts afresh, and not when it resumes.
	Boot uint32
}

var needed = []struct {
	code tpm2.TPMCC
	name string
}{
	{tpm2.TPMCCCreatePrimary, "CreatePrimary"},
	{tpm2.TPMCCEvictControl, "EvictControl"},
	{tpm2.TPMCCGetSessionAuditDigest, "GetSessionAuditDigest"},
	{tpm2.TPMCCHash, "Hash"},
	{tpm2.TPMCCNVDefineSpace, "NV_DefineSpace"},
	{tpm2.TPMCCNVExtend, "NV_Extend"},
	{tpm2.TPMCCNVIncrement, "NV_Increment"},
	{tpm2.TPMCCNVRead, "NV_Read"},
}

// Inspect examines a TPM. It stores nothing there, and needs no wormhole.
func Inspect(ctx context.Context, config Config) (Info, error) {
	info, err := Describe(ctx, config)
	if err != nil || len(info.Lacks) > 0 {
		return info, err
	}
	l, err := config.connect(ctx)
	if err != nil {
		return Info{}, err
	}
	defer l.close()
	info.SignTime, err = timeSigning(ctx, l, config)
	if err != nil {
		return Info{}, explain("sign with the endorsement password", err)
	}
	return info, nil
}

// Describe is Inspect without SignTime. It only reads, and needs no password.
func Describe(ctx context.Context, config Config) (Info, error) {
	l, err := config.connect(ctx)
	if err != nil {
		return Info{}, err
	}
	defer l.close()
	var info Info
	if err := info.readProperties(ctx, l); err != nil {
		return Info{}, explain("read the TPM's properties", err)
	}
	if err := info.findLacks(ctx, l); err != nil {
		return Info{}, explain("list the TPM's commands", err)
	}
	certificate, err := readCertificate(ctx, l)
	if err != nil {
		return Info{}, explain("read the endorsement certificate", err)
	}
	info.Certified = certificate != nil
	now, err := thisBoot(ctx, l)
	if err != nil {
		return Info{}, explain("read the TPM's clock", err)
	}
	info.Boot = now.Resets
	return info, nil
}

func (info *Info) readProperties(ctx context.Context, l *link) error {
	var values [5]uint32
	for i, which := range [...]tpm2.TPMPT{tpm2.TPMPTManufacturer, tpm2.TPMPTFirmwareVersion1, tpm2.TPMPTFirmwareVersion2, tpm2.TPMPTOrderlyCount, tpm2.TPMPTContextGapMax} {
		value, err := property(ctx, l, which)
		if err != nil {
			return err
		}
		values[i] = value
	}
	info.Maker = strings.TrimRight(string(binary.BigEndian.AppendUint32(nil, values[0])), "\x00 ")
	info.Firmware = fmt.Sprintf("%08x.%08x", values[1], values[2])
	info.ContextGap = values[4]
	info.SignaturesPerWrite = uint64(values[3]) + 1
	return nil
}

func (info *Info) findLacks(ctx context.Context, l *link) error {
	for _, command := range needed {
		data, err := capability(ctx, l, tpm2.TPMCapCommands, uint32(command.code), 1)
		if err != nil {
			return err
		}
		list, err := data.Command()
		if err != nil {
			return errMalformed
		}
		if len(list.CommandAttributes) == 0 || tpm2.TPMCC(list.CommandAttributes[0].CommandIndex) != command.code {
			info.Lacks = append(info.Lacks, command.name)
		}
	}
	data, err := capability(ctx, l, tpm2.TPMCapECCCurves, uint32(tpm2.TPMECCNistP256), 1)
	if err != nil && !errors.Is(err, tpm2.TPMRCValue) {
		return err
	}
	if curves, err := data.ECCCurves(); err != nil || !slices.Contains(curves.ECCCurves, tpm2.TPMECCNistP256) {
		info.Lacks = append(info.Lacks, "P-256")
	}
	return nil
}

// timeSigning uses a key of the null hierarchy, and Hash in place of the NV commands.
func timeSigning(ctx context.Context, l *link, config Config) (_ time.Duration, err error) {
	key, err := tpm2.CreatePrimary{
		PrimaryHandle: tpm2.TPMRHNull,
		InPublic:      tpm2.New2B(keyTemplate(nil, &tpm2.TPMSECCPoint{})),
	}.Execute(l.with(ctx))
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, l.flush(ctx, key.ObjectHandle)) }()
	session, err := startSession(ctx, l)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, l.flush(ctx, session)) }()

	step := hash(make([]byte, len(wormhole.Digest{}))).in(session)
	commands := []command{step.opening(session), step, step, step, getAuditDigest(session, key.ObjectHandle, config.EndorsementPassword, nil, nil)}
	var times [9]time.Duration
	for i := range times {
		start := time.Now()
		for _, c := range commands {
			if _, err := l.run(ctx, c); err != nil {
				return 0, err
			}
		}
		times[i] = time.Since(start)
	}
	slices.Sort(times[:])
	return times[len(times)/2], nil
}

func property(ctx context.Context, l *link, which tpm2.TPMPT) (uint32, error) {
	data, err := capability(ctx, l, tpm2.TPMCapTPMProperties, uint32(which), 1)
	if err != nil {
		return 0, err
	}
	list, err := data.TPMProperties()
	if err != nil || len(list.TPMProperty) == 0 || list.TPMProperty[0].Property != which {
		return 0, errMalformed
	}
	return list.TPMProperty[0].Value, nil
}

func capability(ctx context.Context, l *link, kind tpm2.TPMCap, first, count uint32) (tpm2.TPMUCapabilities, error) {
	response, err := tpm2.GetCapability{Capability: kind, Property: first, PropertyCount: count}.Execute(l.with(ctx))
	if err != nil {
		return tpm2.TPMUCapabilities{}, err
	}
	return response.CapabilityData.Data, nil
}
