# A Pawl cluster. This file is public: give a copy to every member and client.
# Addresses and readers may be edited. Editing anything else changes the
# cluster's id, which makes it another cluster.
version: 1
seed: "Ux7MjJ57iWY+0CqiED3IgSa87CTPYykeMugYCgTCTsQ="

members:
  - number: 1
    key: 12D3KooWPJt7WFcEVC26nXYDNdwozbvB2eHxrpgAwNfbgUFBKS5u
    addresses:
      - "127.0.0.1:7400"
    wormhole:
      kind: soft
      identity: "ARumOm/YTegXVvCacWuUCQqhRfTezI6Y7iJRbzC2N2Ybwmoln2BmPRO9RZCN8hOVxP33dhTc5w00/GKO1Z30kCY="

# The client keys that may submit and read: a list, or the word all.
writers:
  - 12D3KooWK55jZxLK781f6A1AXf9WMrmc4BcbAWKPTdoYCBdV5pxr
readers:
  - 12D3KooWK55jZxLK781f6A1AXf9WMrmc4BcbAWKPTdoYCBdV5pxr

# The keys that may change the membership, and how many must sign.
admins:
  threshold: 1
  keys:
    - 12D3KooWM925i3HjVb7G1BqavJyyZ3efM4KuviWiQwj4TRj5CoVX

# How much is ordered between two snapshots.
snapshot_interval: 12KiB
