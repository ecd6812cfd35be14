package tpm

import (
	"crypto/sha256"

	"github.com/google/go-tpm/tpm2"
)

const (
	counterSize = 8
	journalSize = sha256.Size
	tagSize     = sha256.Size
)

// Each template takes the wormhole's random tag as its policy. Nobody can satisfy
// such a policy, and it sets the object apart from all that others define.

// keyTemplate is restricted, so the key signs only what the TPM itself attests.
// Everything here is noDA, or a few power cuts could lock the wormhole out.
func keyTemplate(tag []byte, point *tpm2.TPMSECCPoint) tpm2.TPMTPublic {
	return tpm2.TPMTPublic{
		Type:    tpm2.TPMAlgECC,
		NameAlg: tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{
			FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true,
			UserWithAuth: true, NoDA: true, Restricted: true, SignEncrypt: true,
		},
		AuthPolicy: tpm2.TPM2BDigest{Buffer: tag},
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{
			CurveID: tpm2.TPMECCNistP256,
			Scheme: tpm2.TPMTECCScheme{
				Scheme:  tpm2.TPMAlgECDSA,
				Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: tpm2.TPMAlgSHA256}),
			},
		}),
		Unique: tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, point),
	}
}

// counterTemplate is orderly: the TPM counts in RAM, and seldom writes flash.
func counterTemplate(index tpm2.TPMHandle, tag []byte) tpm2.TPMSNVPublic {
	return indexTemplate(index, tag, counterSize, tpm2.TPMANV{NT: tpm2.TPMNTCounter, Orderly: true})
}

// journalTemplate is not orderly, or a power cut would take the journal back.
func journalTemplate(index tpm2.TPMHandle, tag []byte) tpm2.TPMSNVPublic {
	return indexTemplate(index, tag, journalSize, tpm2.TPMANV{NT: tpm2.TPMNTExtend})
}

func indexTemplate(index tpm2.TPMHandle, tag []byte, size uint16, attributes tpm2.TPMANV) tpm2.TPMSNVPublic {
	attributes.AuthRead, attributes.AuthWrite, attributes.NoDA = true, true, true
	return tpm2.TPMSNVPublic{
		NVIndex:    index,
		NameAlg:    tpm2.TPMAlgSHA256,
		Attributes: attributes,
		AuthPolicy: tpm2.TPM2BDigest{Buffer: tag},
		DataSize:   size,
	}
}

// written returns an index's public area as it is after the first write.
func written(public tpm2.TPMSNVPublic) []byte {
	public.Attributes.Written = true
	return tpm2.Marshal(public)
}

// nameOf returns the TPM's Name for a public area.
func nameOf(public []byte) []byte {
	sum := sha256.Sum256(public)
	return append([]byte{0, byte(tpm2.TPMAlgSHA256)}, sum[:]...)
}
