# A cluster file, with every key but "changes", which only Pawl writes. Make your
# own with "pawl init": the secret halves of these keys are gone.
#
# The file is public. Addresses and readers may be edited, and may differ between
# copies. Editing anything else changes the cluster's id, which makes it another
# cluster.
version: 1

# 32 random bytes, so that no two clusters share an id.
seed: "MNiUiqLBVQh9/ZD8m1zSMUXL1Qa9q4IbK53H6DPa2Vg="

members:
  - number: 1
    # The node key's id, as "pawl key show" prints it.
    key: 12D3KooWLj4V6Hv9xRVVxtPHWjSe2Bvg3QxSKvPFPBpUcaYcgMW7
    # Where others dial the member. They use whichever address works.
    addresses:
      - node1.example.com:7400
      - quic://node1.example.com:7400
    # All that others need to verify the member's certificates.
    wormhole:
      # tpm or soft.
      kind: soft
      identity: "AeJ+bHC4MFiJToBGn27BECajzcxlHvqrHaEnJN40DqX+PKBOWKxEm5dho/GE/dAs2SbRj3fxdt0OEsy6gaFUG+Y="
      # True if the TPM was traced to its maker. "pawl status" shows it.
      attested: false
  - number: 2
    key: 12D3KooWD3s6bcNs75FKYSrsEsGVk9fwMsPR9BUC46oFJjESFLic
    # An IPv6 address needs brackets, and so quotes.
    addresses: ["[2001:db8::2]:7400"]
    wormhole:
      kind: soft
      identity: "AVyCVLL82vfB5O/eH+ICrAIPRA/GedB/aXGnOBiyME70W8HE9gf9LPZ8DEAr1x+X8J/T1IM1AZTwa66/XOTVqcw="
  - number: 3
    key: 12D3KooWBg9TSkwiGZoR5B4gK81GAVk65FTkPMFG97rJemDsL3NM
    # A libp2p multiaddr works too.
    addresses: [/ip4/192.0.2.3/tcp/7400]
    wormhole:
      kind: soft
      identity: "AaShjVvc09xnLihdUvQv8VpZ99wwWNozeM0MtBX9Jjvb5J2AtRRUoIxvCti4+E5iPjeUPky7PQBuJPvN/3Q6pLI="

# The client keys that may submit and read: a list, or the word all. Both keys are
# required, so that no cluster is open by accident.
writers:
  - 12D3KooWPMG7mBnjpUAo1Up52eyaVfMUCQ1pEhhSnppvQH76v6rc
readers: all

# The keys that may change the membership, and how many must sign. Without this
# section the membership is fixed.
admins:
  threshold: 1
  keys:
    - 12D3KooWLBVSJMgrEFX5eJWTXfTAxhWTSdRzqSUqtPPwDfWF2ora

# How much is ordered between two snapshots.
snapshot_interval: 64MiB

# New addresses for members that "pawl member add" or "replace" brought in, by
# their node keys. Edit those of the first members above.
moved:
  - key: 12D3KooWRNu9R82AP62eXkL4qwc7FPoGeP7v6vKRGJAD2QFTGXmq
    addresses: [node4.example.com:7400]
