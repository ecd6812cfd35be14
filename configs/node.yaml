# One node's settings, with every key. "pawl init" writes a shorter file like it.
# Paths are relative to this file. A variable such as PAWL_LOG_LEVEL overrides a
# key, and a flag of "pawl run" such as --log-level overrides the variable.
version: 1

# This node's number in the cluster file. Required.
member: 1

# The cluster file. Required.
cluster: cluster.yaml

# The node key, whose id the cluster file lists for this member.
key: node.key

# The log, its indexes and snapshots. One node to a folder.
data: data

# Where to listen. Without this key the node listens on its addresses in the
# cluster file, which suits unless it is behind NAT or in a container.
listen:
  - 0.0.0.0:7400
  - quic://0.0.0.0:7400

# How many of the newest messages to keep. 0 keeps all.
retain: 0

# How long a silent member is waited for, at first. The node lengthens this for a
# member that turns out to be only slow.
timeout: 250ms

# Where metrics and health checks are served, or off. Anyone who can reach the
# address can read them.
monitor: 127.0.0.1:7450

# Whether the monitor also serves Go's profiles, under /debug/pprof/.
profiling: false

wormhole:
  # Required: a device such as /dev/tpmrm0, unix:PATH or tcp:HOST:PORT for swtpm,
  # service:PATH for a wormhole service, or soft for development.
  address: /dev/tpmrm0
  # The wormhole's private files. Never restore them from an old copy.
  dir: wormhole
  # Only for a TPM that has these passwords.
  # endorsement_password_file: endorsement.password
  # owner_password_file: owner.password
  # The most signatures a second. 0 sets no cap.
  max_rate: 0

log:
  # debug, info, warn or error.
  level: info
  # text or json. Logs go to stderr.
  format: text
