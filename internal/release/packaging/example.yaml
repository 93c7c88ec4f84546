# Copy this file to /etc/ssrd/NAME.yaml, edit it, and run
#
#   systemctl enable --now ssrd@NAME
#
# Every key is a flag of `ssrd serve`; see `man ssrd-serve`. Sizes are binary.
# Give paths in full: relative ones start from the server's folder, not this file's.

# The array

# Blank disks become a new array, in which neighbours mirror each other. After
# that their order and names do not matter.
raid: 10
disks:
  - /dev/disk/by-id/FIRST-DISK
  - /dev/disk/by-id/SECOND-DISK
# Once the array exists, its UUID from `ssrd status` can take the place of disks.
# The members are then looked for among all of the host's block devices.
#uuid: 00000000-0000-0000-0000-000000000000
# Blank disks to rebuild onto when a member fails.
#spares: [/dev/disk/by-id/THIRD-DISK]
# For a new array. With a size, member files are created if none exists.
#size: 1T
#chunk: 512K
#checksums: true
#assume-clean: false
# Lets a new array and its cache disks overwrite other data, but never another
# ssrd array. Once the array exists, it is ignored here.
#force: false
# Starts with half of the members. Left on, it can let the halves drift apart.
#degraded: false
#read-only: false
# A member that finishes nothing for this long is failed.
#member-timeout: 30s
# Bytes a second for each pair's rebuild or scrub. By default there is no limit.
#rebuild-rate: 100M

# The cache

#cache: 256M
# By default the prefetch cache and the buffer cache share the room as needed.
#prefetch-cache: 128M
#tracking-entries: 32768
# none, base, ssr, flashy, stride, markov or lstm, joined with +.
#prefetch: ssr
#prefetch-size: auto
# From `ssrd train`, for lstm.
#model: /var/lib/ssrd/lstm.model

# Cache disks

# One or two blank SSDs. They keep what is read again and again.
#cache-disks: [/dev/disk/by-id/FIRST-SSD, /dev/disk/by-id/SECOND-SSD]
# With writeback they also take writes, which reach the members later. They are
# then part of the array: run `ssrd uncache` before you take them away.
#cache-mode: writethrough
# Allows writeback on one cache disk. If that dies, data is lost.
#cache-unmirrored: false

# Clients

# The kernel device to name in /etc/fstab. Give each array its own.
attach: /dev/nbd0
#socket: /run/ssrd-data.sock
# Who may open that socket, beside root.
#socket-group: kvm
# Every local user can reach a loopback port. Any other address needs the three
# TLS files, or insecure.
#listen: 127.0.0.1:10809
#name: data
#tls-cert: /etc/ssrd/server-cert.pem
#tls-key: /etc/ssrd/server-key.pem
#tls-ca: /etc/ssrd/ca-cert.pem
#insecure: false
# Runs one command and stops, so it is of little use in a service.
#run: nbdinfo "$uri"

# Watching

# The systemd unit sets this itself.
#control: /run/ssrd/data.sock
#metrics: 127.0.0.1:10810
# Runs when a member fails, a scrub ends, and so on. Try it with `ssrd test-event`.
#on-event: /usr/share/ssrd/mail-event root
#log-format: text
#log-level: info
# These two refuse a file that holds data, so take them out before a restart.
#record: /var/tmp/data.iolog
#cpu-profile: /var/tmp/ssrd.prof
