# Functions for the guests that compare ssrd with md, on disks 0 to 3.

# serve_plugin BYTES ARGUMENT... serves them with another's model.
serve_plugin() {
	for i in 0 1 2 3; do
		truncate -s "$1" /tmp/disk$i
		nbdkit -U /tmp/socket$i --threads=32 /share/plugin.so "${@:2}" file=/tmp/disk$i
	done
}

# on_md LAYOUT READ-AHEAD-KIB [INTEGRITYSETUP-OPTIONS] puts md over dm-integrity if there is a third argument.
on_md() {
	for i in 0 1 2 3; do connect $i 1; done
	local members=(/dev/nbd[0-3])
	if (($# > 2)); then
		/busybox modprobe dm-integrity
		for i in 0 1 2 3; do add_integrity $i $3; done
		members=(/dev/mapper/checked[0-3])
	fi
	create_md md0 $md_options --level=10 --layout="$1" --chunk="${chunk_kib:-512}" --raid-devices=4 "${members[@]}"
	echo "$2" >/sys/block/md0/queue/read_ahead_kb
	ln -sf /dev/md0 /tmp/volume
}

# add_integrity INDEX [OPTION] wipes only the two ends, which mdadm reads. The rest may only be written.
add_integrity() {
	integritysetup format --batch-mode --no-wipe --sector-size 4096 $2 /dev/nbd$1
	integritysetup open $2 /dev/nbd$1 checked$1
	local disk=/dev/mapper/checked$1
	for block in 0 $(($(blockdev --getsize64 $disk) / 4096 - 512)); do
		dd if=/dev/zero of=$disk bs=2M count=1 seek=$((block * 4096)) oflag=direct,seek_bytes status=none
	done
}

# on_ssrd has default settings but for its cache, which comes out of the same memory as md's page cache.
on_ssrd() { serve_ssrd --cache 512M "$@"; }

# cover has ssrd record checksums for the 24 GiB that loads read. Other blocks are not verified.
# It then restarts ssrd, which would otherwise be writing them out during the load.
cover() {
	for gib in {0..23}; do echo "write -z ${gib}G 1G"; done | qemu-io -f raw nbd+unix:///?socket=/tmp/ssrd >/dev/null
	stop_ssrd
	on_ssrd
	until ssrd status --json --control /tmp/control | grep -q "covered_bytes.: *$((24 << 30))"; do sleep 5; done
}

mount_files() {
	e2image -r /share/files.img /tmp/volume &>/dev/null
	mount -o ro /tmp/volume /mnt
}

# These add disks 4 and 5, tell how much of the volume has been restriped, and wait for the rest.
add_to_ssrd() { ssrd add --control /tmp/control --yes --no-wait "$(uris 4 5)" &>/tmp/add || { cat /tmp/add; return 1; }; }
restriped_bytes_ssrd() { ssrd status --json --control /tmp/control | jq '.restripe.moved_bytes // .size_bytes'; }
await_restripe_ssrd() { until grep -q 'work finished.*restripe' /tmp/log; do sleep 1; done; }

add_to_md() {
	for i in 4 5; do connect $i 1; done
	{ mdadm /dev/md0 --add /dev/nbd[45] && mdadm --grow /dev/md0 --raid-devices=6; } &>/tmp/add || { cat /tmp/add; return 1; }
}
restriped_bytes_md() {
	local kib=$(sed -n 's/.*reshape.*(\([0-9]*\)\/.*/\1/p' /proc/mdstat)
	echo $((${kib:-$(</sys/block/md0/size) / 2} * 1024))
}
await_restripe_md() { until [ "$(</sys/block/md0/md/reshape_position)" = none ]; do sleep 1; done; }

# unthrottle_md SLOWDOWN lifts md's limit on its speed, and slows the floor of 1 MB/s down with the disks.
unthrottle_md() {
	echo 10000000 >/sys/block/md0/md/sync_speed_max
	echo $((1000 / $1)) >/sys/block/md0/md/sync_speed_min
}
