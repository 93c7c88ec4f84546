# Files are being written to ext4 on a write-back array when the server is killed, and when a
# cache disk is pulled. It runs before any other disk is, so that this one returns under its name.
modprobe nbd
blank sdd sde sdg sdh
errors=$(io_errors)
array=(--disks sdd,sde --cache 16M --attach /dev/nbd2)
cached=(--cache-disks sdg,sdh --cache-mode writeback)
cache_is() { [[ $(status .cache_disks.state) == "$1" ]]; }
kill_server() {
	kill -KILL $server
	wait $server 2>/dev/null || true
}

# start_copy FILE returns once synchronous writes to the file are under way.
start_copy() {
	dd if=original of="$1" bs=64k oflag=direct,dsync status=none &
	copier=$!
	await test -s "$1"
}

head -c 1M /dev/urandom >original
serve --raid 10 --size 64M --assume-clean "${array[@]}" "${cached[@]}"
make_ext4 /dev/nbd2
mount -o errors=remount-ro /dev/nbd2 /mnt

step "the server is killed, and only a start with the log resumes the device"
(($(status .cache_disks.log.logged_bytes) > 0))
start_copy /mnt/killed
kill_server
refused "cache disks" ssrd serve "${array[@]}"
refused "nbd2 is still attached" ssrd uncache --disks sdd,sde --cache-disks sdg,sdh
[[ $(ssrd scan) == *"cache    current     /dev/sdh"* ]]
refused "needs to map" prlimit --data=$((224 << 20)) ssrd serve "${array[@]}" "${cached[@]}" --cache 256M
# This start fails after it has marked the members, and before it attaches. It has checked
# its memory by the time that it waits for the pipe, and is limited only then.
mkfifo pipe
ssrd serve "${array[@]}" "${cached[@]}" --cache 256M --tls-cert pipe --tls-key /share/tls.pem 2>late &
starved=$!
{
	read -r _ data_kib _ <<<"$(grep VmData /proc/$starved/status)"
	prlimit --pid $starved --data=$(((data_kib << 10) + (192 << 20)))
	cat /share/tls.pem
} >pipe
if wait $starved; then fail "a start without memory has succeeded"; fi
grep -q "cannot map" late || fail "$(cat late)"
rm pipe late
serve "${array[@]}" "${cached[@]}"
grep -q Resumed banner
wait $copier

step "a cache disk is pulled"
start_copy /mnt/pulled
echo 1 >/sys/block/sdh/device/delete
wait $copier
cp original /mnt/after
sync /mnt/after
await cache_is writethrough
umount /mnt
stop
echo "0 7 0" >/sys/class/scsi_host/host0/scan
await test -b /dev/sdh
ssrd wipe --yes --force sdh >/dev/null

step "the members alone hold the file system"
serve "${array[@]}"
check_ext4 /dev/nbd2
mount /dev/nbd2 /mnt
for file in killed pulled after; do cmp original /mnt/$file; done
umount /mnt
stop
same "$(io_errors)" "$errors"

step "once a log is given up, its device is not resumed"
serve "${array[@]}" "${cached[@]}"
cache_is writeback
exec {holder}</dev/nbd2
kill_server
[[ $(ssrd uncache --disks sdd,sde --accept-loss --yes 2>&1) == *"nbd-client -d /dev/nbd2"* ]]
refused "no longer as it was left" ssrd serve "${array[@]}"
nbd-client -d /dev/nbd2 >/dev/null
exec {holder}<&-
await detached nbd2
