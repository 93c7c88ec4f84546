step "the start finds the replacement, which the settings do not name"
booted
app_started
await state_is clean

step "the settings are changed to the UUID"
manual uuid
grep -q "would serve" manual.log
systemctl restart ssrd@data
await state_is clean

step "the disks were enlarged, so the volume grows while it is mounted"
size() { df --output=size /srv/data | tail -n 1; }
before=$(size)
discard_limit=$(</sys/block/nbd0/queue/discard_max_bytes)
ssrd grow >/dev/null
same "$(blockdev --getsize64 /dev/nbd0) $(</sys/block/nbd0/queue/discard_max_bytes)" "$(status .size_bytes) $discard_limit"
resize2fs /dev/nbd0 >/dev/null 2>&1
(($(size) > before * 19 / 10))
head -c 4M /dev/urandom >/srv/data/later
md5sum /srv/data/later >>sums
