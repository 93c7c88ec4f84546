# build.sh runs nfpm in a folder that holds these files.
name: ssrd
arch: ${ARCH}
version: ${VERSION}
version_schema: none
release: "1"
section: admin
priority: optional
maintainer: ${MAINTAINER}
description: |
  RAID 0/10 over NBD that reads ahead for interleaved streams
  ssrd turns disks into one volume, and has a cache that finds the sequential
  streams in mixed traffic and reads ahead for those alone.
contents:
  - {src: ssrd, dst: /usr/bin/ssrd, file_info: {mode: 0755}}
  - {src: man/*, dst: /usr/share/man/man1/}
  - {src: doc/*, dst: /usr/share/doc/ssrd/}
  - {src: ssrd.bash, dst: /usr/share/bash-completion/completions/ssrd}
  - {src: ssrd.fish, dst: /usr/share/fish/vendor_completions.d/ssrd.fish}
  - {src: ssrd.zsh, dst: /usr/share/zsh/vendor-completions/_ssrd, packager: deb}
  - {src: ssrd.zsh, dst: /usr/share/zsh/site-functions/_ssrd, packager: rpm}
  - {src: units/*, dst: /usr/lib/systemd/system/}
  - {src: ssrd-generator, dst: /usr/lib/systemd/system-generators/ssrd-generator, file_info: {mode: 0755}}
  - {src: mail-event, dst: /usr/share/ssrd/mail-event, file_info: {mode: 0755}}
  - {src: smartd-swap, dst: /usr/share/ssrd/smartd-swap, file_info: {mode: 0755}}
  - {src: dashboard.json, dst: /usr/share/ssrd/dashboard.json}
  - {src: alerts.yml, dst: /usr/share/ssrd/alerts.yml}
  - {src: example.yaml, dst: /etc/ssrd/example.yaml, type: config|noreplace}
scripts:
  postinstall: reload-units.sh
  preremove: before-removal.sh
  postremove: reload-units.sh
