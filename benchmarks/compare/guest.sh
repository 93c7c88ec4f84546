# Functions for the guest of the md suite. on_md and on_ssrd leave a volume in $volume.
set -e

# disks BYTES NBDKIT-ARGUMENTS... serves four model disks. As QEMU's SCSI disks they make md slower.
disks() {
	/busybox modprobe nbd
	for i in 0 1 2 3; do
		truncate -s "$1" /tmp/disk$i
		nbdkit -U /tmp/socket$i "${@:2}" file=/tmp/disk$i
	done
}

# on_md LAYOUT READ-AHEAD-KIB [INTEGRITYSETUP-OPTIONS] puts md over dm-integrity if there is a third argument.
on_md() {
	/busybox modprobe raid10
	for i in 0 1 2 3; do
		nbd-client -unix /tmp/socket$i /dev/nbd$i -t 300 -C 1 &>/dev/null
		echo 1024 >/sys/block/nbd$i/queue/max_sectors_kb
		echo 1 >/sys/block/nbd$i/queue/rotational # or md chooses mirrors as for SSDs
	done
	local members=(/dev/nbd[0-3])
	if (($# > 2)); then
		/busybox modprobe dm-integrity
		for i in 0 1 2 3; do add_integrity $i $3; done
		members=(/dev/mapper/checked[0-3])
	fi
	volume=/dev/md0
	MDADM_NO_UDEV=1 mdadm --create $volume --quiet --run --assume-clean --level=10 --layout="$1" --chunk="${chunk_kib:-512}" --raid-devices=4 "${members[@]}"
	echo "$2" >/sys/block/md0/queue/read_ahead_kb
}

# add_integrity INDEX [OPTION] wipes only the two ends, which mdadm reads. The rest may only be written.
add_integrity() {
	export DM_DISABLE_UDEV=1
	integritysetup format --batch-mode --no-wipe --sector-size 4096 $2 /dev/nbd$1
	integritysetup open $2 /dev/nbd$1 checked$1
	local disk=/dev/mapper/checked$1
	for block in 0 $(($(blockdev --getsize64 $disk) / 4096 - 512)); do
		dd if=/dev/zero of=$disk bs=2M count=1 seek=$((block * 4096)) oflag=direct,seek_bytes status=none
	done
}

# on_ssrd has default settings but for its cache, which comes out of the same memory as md's page cache.
on_ssrd() {
	volume=/dev/nbd0
	ssrd serve --raid 10 --assume-clean --cache 512M --attach $volume --socket /tmp/ssrd --control /tmp/control "$@" \
		--disks "$(echo nbd+unix:///?socket=/tmp/socket{0,1,2,3} | tr ' ' ,)" &>/tmp/log &
	until [ "$(cat /sys/block/nbd0/size)" != 0 ] && [ -S /tmp/ssrd ]; do
		kill -0 $! || { cat /tmp/log; return 1; }
		sleep 0.5
	done
}

# cover has ssrd record checksums for the 24 GiB that loads read. Other blocks are not verified.
# It then restarts ssrd, which would otherwise be writing them out during the load.
cover() {
	for gib in {0..23}; do echo "write -z ${gib}G 1G"; done | qemu-io -f raw nbd+unix:///?socket=/tmp/ssrd >/dev/null
	kill $!
	wait $!
	on_ssrd
	until ssrd status --json --control /tmp/control | grep -q "covered_bytes.: *$((24 << 30))"; do sleep 5; done
}

mount_files() {
	e2image -r /share/files.img $volume &>/dev/null
	mount -o ro $volume /mnt
}

# measure SETTLE-SECONDS SECONDS FIO-ARGUMENTS... prints the bytes that fio read in that time, and
# then its report. fio's own rate is off for readers that wait long and then read in bursts.
measure() {
	fio --output=/tmp/report --output-format=json --eta=never --thread --group_reporting --fadvise_hint=0 "${@:3}" &
	until [ "$(ls /proc/$!/task | wc -l)" -gt 2 ]; do sleep 0.1; done
	sleep "$1"
	read -r _ before </proc/$!/io
	sleep "$2"
	read -r _ after </proc/$!/io
	kill -INT $!
	wait $! || true
	echo "bytes $((after - before))"
	cat /tmp/report
}
