# One Pawl node. Paths are relative to this file. "pawl run --help" lists the
# other settings.
version: 1
member: 1
cluster: ../cluster.yaml
key: node.key
data: data

# How many of the newest messages to keep. 0 keeps all.
retain: 0

# How long a silent member is waited for, at first.
timeout: 250ms

# Where metrics and health checks are served.
monitor: "127.0.0.1:7450"

wormhole:
  address: "soft"
  dir: wormhole
