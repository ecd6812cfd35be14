package tpm

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole"
)

// Remove destroys the wormhole recorded in dir, in the TPM and on disk. It frees
// a handle only if what is there carries this wormhole's tag, and can be repeated
// after a failure. It also frees what a Provision that was killed has left.
//
// If the TPM holds no part of it, Remove keeps the files, which may be the only
// way to a wormhole in another TPM.
func Remove(ctx context.Context, config Config, dir string) (err error) {
	if pendingIn(dir) {
		return removePending(ctx, config, dir)
	}
	w, err := load(config, dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	if w.link, err = config.connect(ctx); err != nil {
		return err
	}
	found := false
	for _, part := range w.parts() {
		_, tag, err := describe(ctx, w.link, part.handle)
		if err != nil {
			return explain("look for the "+part.what, err)
		}
		found = found || bytes.Equal(tag, w.identity.tag)
	}
	if !found {
		return fmt.Errorf("%w: this TPM holds no part of it; correct the address or, if the TPM was cleared, delete the wormhole.* files in %q", wormhole.ErrNotEnrolled, dir)
	}
	for _, lease := range w.leases() {
		if err := lease.reclaim(ctx, w.link); err != nil {
			return explain("free the audit session", err)
		}
	}
	// The key goes first: nothing can be certified once it is gone.
	for _, part := range w.parts() {
		if err := free(ctx, w.link, config, part.handle, w.identity.tag); err != nil {
			return explain("free the "+part.what+" as the TPM's owner", err)
		}
	}
	return w.folder.Erase(leaseName, secondLeaseName, pendingName)
}

// free removes the key or index at a handle, if there is one with this tag.
func free(ctx context.Context, l *link, config Config, handle tpm2.TPMHandle, tag []byte) error {
	name, found, err := describe(ctx, l, handle)
	if err != nil || !bytes.Equal(found, tag) {
		return err
	}
	named := tpm2.NamedHandle{Handle: handle, Name: tpm2.TPM2BName{Buffer: name}}
	switch tpm2.TPMHT(handle >> 24) {
	case tpm2.TPMHTNVIndex:
		_, err = tpm2.NVUndefineSpace{AuthHandle: config.owner(), NVIndex: named}.Execute(l.with(ctx))
	case tpm2.TPMHTPersistent:
		_, err = tpm2.EvictControl{Auth: config.owner(), ObjectHandle: named, PersistentHandle: handle}.Execute(l.with(ctx))
	default:
		err = l.flush(ctx, handle)
	}
	return err
}

// describe returns the Name and the tag of the key or index at a handle, or nil
// for both if the handle is free.
func describe(ctx context.Context, l *link, handle tpm2.TPMHandle) (name, tag []byte, err error) {
	if tpm2.TPMHT(handle>>24) == tpm2.TPMHTNVIndex {
		response, err := tpm2.NVReadPublic{NVIndex: handle}.Execute(l.with(ctx))
		if err != nil {
			return nil, nil, unlessFree(err)
		}
		public, err := response.NVPublic.Contents()
		if err != nil {
			return response.NVName.Buffer, nil, nil // of a kind that we never define
		}
		return response.NVName.Buffer, public.AuthPolicy.Buffer, nil
	}
	response, err := tpm2.ReadPublic{ObjectHandle: handle}.Execute(l.with(ctx))
	if err != nil {
		return nil, nil, unlessFree(err)
	}
	public, err := response.OutPublic.Contents()
	if err != nil {
		return response.Name.Buffer, nil, nil
	}
	return response.Name.Buffer, public.AuthPolicy.Buffer, nil
}

func unlessFree(err error) error {
	if errors.Is(err, tpm2.TPMRCHandle) {
		return nil
	}
	return err
}
