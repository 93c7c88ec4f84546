step "the disks come late"
await logged "gave up waiting" -p warning
echo "- - -" >/sys/class/scsi_host/host0/scan
. /share/thin-intact.sh
await state_is clean
ssrd scrub >/dev/null
