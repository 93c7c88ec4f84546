booted
manual uuid
systemctl restart ssrd@data
name_of() { basename "$(realpath "$(disk "$1")")"; }
old_name=$(name_of d)

step "a disk is pulled, and a new one gets its name"
echo 1 >"/sys/block/$(name_of e)/device/delete"
echo 1 >"/sys/block/$old_name/device/delete"
await state_is degraded
await mailed member-failed
is_released() { [[ $(ls -l "/proc/$(property ssrd@data MainPID)/fd") != *"/dev/$old_name"* ]]; }
await is_released
echo "0 4 0" >/sys/class/scsi_host/host0/scan
await test -e "$(disk e)"
same "$(name_of e)" "$old_name"

step "the status and the mail tell which disk is gone"
same "$(status '.disks[] | select(.slot == 3) | .serial + " " + .by_id')" "d $(disk d)"
[[ $(ssrd status) == *"serial d"* ]]
grep -q "serial d, $(disk d)" /var/mail/*
ssrd replace 3 "$old_name" >/dev/null 2>&1
same "$(status '.disks[] | select(.slot == 3) | .serial')" e

step "a kill is told of, and systemd has kept the device's sockets meanwhile"
same "$(property ssrd@data NFileDescriptorStore)" 4
systemctl kill --signal KILL ssrd@data
await mailed server-crashed
echo 3 >/proc/sys/vm/drop_caches
intact
same "$(property ssrd@data NFileDescriptorStore)" 4
