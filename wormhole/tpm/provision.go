package tpm

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/internal/statefile"
)

// The search for free handles starts in the ranges that the TCG leaves to the owner.
const (
	firstIndex  tpm2.TPMHandle = 0x01800000
	firstKey    tpm2.TPMHandle = 0x81008000
	searchWidth                = 1024
)

// Provision makes a wormhole in the TPM, at handles that are free, and records it
// in dir, which must not hold one yet. If it fails, it frees what it made. If it is
// killed, the next Provision or Remove with that dir does.
func Provision(ctx context.Context, config Config, dir string, journal bool) (_ *Identity, err error) {
	folder, err := statefile.Create(dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	l, err := config.connect(ctx)
	if err != nil {
		return nil, err
	}
	p := &provision{config: config, link: l, tag: random(tagSize), password: random(passwordSize)}
	defer func() { p.link.close() }()

	// An address that does not answer should fail now, not after a key's timeout.
	if _, err := (tpm2.ReadClock{}).Execute(l.with(ctx)); err != nil {
		return nil, explain("greet the TPM", err)
	}
	if err := freePending(ctx, l, config, folder); err != nil {
		return nil, err
	}
	if err := notePending(folder, p.tag); err != nil {
		return nil, err
	}
	id, key, err := p.build(ctx, journal)
	if err == nil {
		err = folder.Commit(backend, id.Bytes(), append(binary.BigEndian.AppendUint32(nil, uint32(key)), p.password...))
	}
	if err != nil {
		if left := p.undo(context.WithoutCancel(ctx)); left != nil {
			return nil, errors.Join(err, left)
		}
		forgetPending(folder)
		return nil, err
	}
	forgetPending(folder)
	return id, nil
}

type provision struct {
	config        Config
	link          *link
	tag, password []byte
	// tried holds each handle from before its command is sent, since the command
	// may take effect although its answer is lost.
	tried []tpm2.TPMHandle
}

func (p *provision) build(ctx context.Context, withJournal bool) (*Identity, tpm2.TPMHandle, error) {
	handle, key, err := p.createKey(ctx)
	if err != nil {
		return nil, 0, explain("create the key as the TPM's owner", err)
	}
	counter, value, err := p.createIndex(ctx, counterTemplate, func(h tpm2.TPMHandle) command { return nvIncrement(h, p.password) })
	if err != nil {
		return nil, 0, explain("create the counter", err)
	}
	origin := wormhole.Mark{ID: binary.BigEndian.Uint64(value)}
	var journal []byte
	if withJournal {
		// The owner can redefine the journal, which empties it. Only with the
		// seed could they bring it back to a value that it has had.
		seed := random(journalSize)
		defer clear(seed)
		journal, value, err = p.createIndex(ctx, journalTemplate, func(h tpm2.TPMHandle) command { return nvExtend(h, p.password, seed) })
		if err != nil {
			return nil, 0, explain("create the journal", err)
		}
		origin = wormhole.Mark{Journal: wormhole.Digest(value)}
	}
	id, err := ParseIdentity(encodeIdentity(key, counter, journal, origin))
	return id, handle, err
}

// createKey persists the key, or a resource manager would load it for every signature.
func (p *provision) createKey(ctx context.Context) (handle tpm2.TPMHandle, public []byte, err error) {
	key, err := tpm2.CreatePrimary{
		PrimaryHandle: p.config.owner(),
		InSensitive:   tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{UserAuth: tpm2.TPM2BAuth{Buffer: p.password}}},
		InPublic:      tpm2.New2B(keyTemplate(p.tag, &tpm2.TPMSECCPoint{})),
	}.Execute(p.link.with(ctx))
	if err != nil {
		return 0, nil, err
	}
	handle, err = p.claim(ctx, firstKey, func(h tpm2.TPMHandle) error {
		_, err := tpm2.EvictControl{
			Auth:             p.config.owner(),
			ObjectHandle:     tpm2.NamedHandle{Handle: key.ObjectHandle, Name: key.Name},
			PersistentHandle: h,
		}.Execute(p.link.with(ctx))
		return err
	})
	if err != nil {
		return 0, nil, err
	}
	return handle, key.OutPublic.Bytes(), p.link.flush(ctx, key.ObjectHandle)
}

// createIndex returns the index's public area and its value, after its first write.
func (p *provision) createIndex(ctx context.Context, template func(tpm2.TPMHandle, []byte) tpm2.TPMSNVPublic, write func(tpm2.TPMHandle) command) (public, value []byte, err error) {
	handle, err := p.claim(ctx, firstIndex, func(h tpm2.TPMHandle) error {
		return p.config.define(ctx, p.link, template(h, p.tag), p.password)
	})
	if err != nil {
		return nil, nil, err
	}
	if _, err := p.link.run(ctx, write(handle)); err != nil {
		return nil, nil, err
	}
	defined := template(handle, p.tag)
	value, err = p.link.read(ctx, nvRead(handle, p.password, defined.DataSize))
	return written(defined), value, err
}

// claim defines something at the first free handle. It is the TPM that refuses a
// taken one, so a race with another program overwrites nothing.
func (p *provision) claim(ctx context.Context, first tpm2.TPMHandle, define func(tpm2.TPMHandle) error) (tpm2.TPMHandle, error) {
	taken, err := handles(ctx, p.link, first)
	if err != nil {
		return 0, err
	}
	for h := first; h < first+searchWidth; h++ {
		if slices.Contains(taken, h) {
			continue
		}
		p.tried = append(p.tried, h)
		if err := define(h); !errors.Is(err, tpm2.TPMRCNVDefined) {
			return h, err
		}
		// The handle is another program's, so undo must not advise freeing it.
		p.tried = p.tried[:len(p.tried)-1]
	}
	return 0, tpm2.TPMRCNVSpace
}

func (p *provision) undo(ctx context.Context) error {
	if p.link.broken {
		p.link.close()
		if l, err := p.config.connect(ctx); err == nil {
			p.link = l
		}
	}
	// Loaded keys are found by their tag, as the handle of ours may never have come.
	loaded, err := handles(ctx, p.link, firstTransient)
	for _, h := range append(loaded, p.tried...) {
		err = errors.Join(err, free(ctx, p.link, p.config, h, p.tag))
	}
	if err != nil && len(p.tried) > 0 {
		return fmt.Errorf("the TPM may still hold %#x; free them with tpm2_evictcontrol and tpm2_nvundefine", p.tried)
	}
	if err != nil {
		return errors.New("the TPM may still have a key loaded; free it with tpm2_flushcontext --transient-object")
	}
	return nil
}

func (c Config) define(ctx context.Context, l *link, public tpm2.TPMSNVPublic, password []byte) error {
	_, err := tpm2.NVDefineSpace{AuthHandle: c.owner(), Auth: tpm2.TPM2BAuth{Buffer: password}, PublicInfo: tpm2.New2B(public)}.Execute(l.with(ctx))
	return err
}

func (c Config) owner() tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: tpm2.TPMRHOwner, Auth: tpm2.PasswordAuth(c.OwnerPassword)}
}

func random(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // never fails
	return b
}
