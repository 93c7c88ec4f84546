# docs/moving-in.md is followed from each starting point. One array then gets two more disks while it is in use.
modprobe raid1
modprobe raid10
export MDADM_NO_UDEV=1
errors=$(io_errors)

# follow BLOCK... runs blocks of the page as a shell would: only the last status of each counts.
follow() {
	for block; do
		. "/share/moving-in/$block" >>server.log 2>&1 || fail "the block $block of the manual"
	done
}

old_files() {
	make_ext4 "$1"
	mount "$1" /mnt
	fill
	before=$(checksums)
	umount /mnt
	mkdir -p /srv/data
	mount "$1" /srv/data
}

make_md() { mdadm --create /dev/md0 --quiet --run --assume-clean --level "$1" --raid-devices $(($# - 1)) "${@:2}"; }

# want_files FLAG... leaves the server running, and the volume mounted.
want_files() {
	grep -qx equal server.log
	: >server.log
	serve --attach /dev/nbd0 --cache 64M "$@"
	same "$(status .state)" clean
	mount -o errors=remount-ro /dev/nbd0 /mnt
	same "$(checksums)" "$before"
}

step "from a single disk"
blank sdb sdc
old_files /dev/sdb
follow freeze single copy compare unmount fill-two
want_files --disks sdb,sdc
umount /mnt
stop

step "from md RAID 10"
blank sdb sdc sdd sde
make_md 10 /dev/sd[bcde]
old_files /dev/md0
follow freeze check raid10 copy compare unmount stop-md fill-four
want_files --disks sdb,sdc,sdd,sde
umount /mnt
stop

step "from md RAID 1"
blank sdb sdc sdd sde
make_md 1 /dev/sd[bc]
old_files /dev/md0
(
	ssrd() { command ssrd "$@" --time 30s --cache 32M; } # the guest has little time and memory
	follow measure
)
follow freeze check raid1 copy compare unmount stop-md fill-two
want_files --disks sdb,sdc --rebuild-rate 2M

step "two more disks, while it is written"
small=$(blockdev --getsize64 /dev/nbd0)
rm -f enough
(
	for ((round = 1; ; round++)); do
		[[ ! -e enough ]] || exit 0
		quiet_fio --directory=/mnt --name=busy --size=4M --rw=randwrite --bsrange=512-64k --randseed=$round --direct=1 --fsync=32
		rm /mnt/busy*
	done
) &
application=$!
ssrd add --yes --no-wait sdd sde >>server.log 2>&1
has_moved() { (($(status .restripe.moved_bytes) > $1)); }
await has_moved $((8 << 20))

step "the server is killed, and started with the old list"
kill -KILL $server
wait $server 2>/dev/null || true
same "$(ssrd examine --json sdd | jq -r '.. | .from_members? // empty')" 2
serve --attach /dev/nbd0 --cache 64M --disks sdb,sdc
ssrd add --resume >>server.log 2>&1
same "$(blockdev --getsize64 /dev/nbd0)" $((2 * small))
touch enough
wait $application

step "the file system grows"
resize2fs /dev/nbd0 >>server.log 2>&1
(($(stat -f -c '%b * %S' /mnt) > small * 3 / 2))
ssrd scrub >>server.log 2>&1
same "$(status '"\(.state) \(.last_scrub.mismatch_bytes + .last_scrub.unreadable_bytes)"')" "clean 0"
umount /mnt
stop
serve --attach /dev/nbd0 --cache 64M --disks sdc,sdd --degraded --read-only
check_ext4 /dev/nbd0
mount -o ro /dev/nbd0 /mnt
same "$(checksums)" "$before"
umount /mnt
stop
same "$(io_errors)" "$errors"
