await mountpoint -q /srv/vault
await test -e /dev/vms/web-before
booted
cmp before /srv/vault/file
cmp -n 4M before /dev/vms/web-before
cmp -n 4M after /dev/vms/web
