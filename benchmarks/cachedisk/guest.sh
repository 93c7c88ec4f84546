# Functions for the guest. hard_disk and ssd hold a size and nbdkit's arguments.
# Each kind of volume has create_KIND, and start_KIND, which links /tmp/volume to its device.
set -e
export MDADM_NO_UDEV=1 DM_DISABLE_UDEV=1

serve_disks() {
	/busybox modprobe nbd
	for i in 0 1 2 3; do serve_disk $i "${hard_disk[@]}"; done
	for i in 4 5; do serve_disk $i "${ssd[@]}"; done
}

serve_disk() {
	truncate -s "$2" /tmp/disk$1
	nbdkit -U /tmp/socket$1 "${@:3}" file=/tmp/disk$1
}

uris() { printf 'nbd+unix:///?socket=/tmp/socket%s\n' "$@" | paste -sd,; }

create_ssrd() { :; }

start_ssrd() {
	ssrd serve --raid 10 --assume-clean --cache $memory_cache --attach /dev/nbd0 --socket /tmp/ssrd --control /tmp/control \
		--disks "$(uris 0 1 2 3)" --cache-disks "$(uris 4 5)" --cache-mode writeback &>/tmp/log &
	echo $! >/tmp/pid
	until [ "$(cat /sys/block/nbd0/size)" != 0 ] && [ -S /tmp/ssrd ]; do
		kill -0 $! || { cat /tmp/log; return 1; }
		sleep 0.5
	done
	ln -sf /dev/nbd0 /tmp/volume
}

stop_ssrd() {
	kill "$(cat /tmp/pid)"
	while [ -e "/proc/$(cat /tmp/pid)/exe" ]; do sleep 0.5; done
}

# create_md makes md0 of the hard disks, and md1 of the SSDs, since ssrd mirrors its log too.
create_md() {
	/busybox modprobe raid10
	/busybox modprobe raid1
	for i in 0 1 2 3 4 5; do
		nbd-client -unix /tmp/socket$i /dev/nbd$i -t 300 -C 1 &>/dev/null
		echo 1024 >/sys/block/nbd$i/queue/max_sectors_kb
		echo $((i < 4)) >/sys/block/nbd$i/queue/rotational # md chooses mirrors by it
	done
	mdadm --create /dev/md0 --quiet --run --assume-clean --level=10 --raid-devices=4 /dev/nbd[0-3]
	mdadm --create /dev/md1 --quiet --run --assume-clean --level=1 --metadata=1.2 --raid-devices=2 /dev/nbd[45]
	# Or md would stop to write its superblocks after each pause of 0.2 s, which on slowed disks is one seek.
	for md in md0 md1; do echo 0 >/sys/block/$md/md/safe_mode_delay; done
}

create_bcache() {
	create_md
	# The most dirty data that it allows.
	/busybox modprobe bcache bch_cutoff_writeback=70 bch_cutoff_writeback_sync=90
	# It refuses a cache of few buckets, so they shrink with the SSDs.
	make-bcache --writeback --block 4k --bucket $((ssd[0] / 2048)) --data-offset 2048 --bdev /dev/md0 --cache /dev/md1 >/dev/null
}

# start_bcache SEQUENTIAL-CUTOFF WRITEBACK-PERCENT
start_bcache() {
	for md in md1 md0; do echo /dev/$md >/sys/fs/bcache/register; done
	local settings=/sys/block/md0/bcache
	until [ -e $settings/cache ] && [ -e $settings/dev ]; do sleep 0.5; done
	echo "$1" >$settings/sequential_cutoff
	echo "$2" >$settings/writeback_percent # 0 drains at full speed, at once
	echo 0 >$settings/writeback_delay
	# By default it would bypass SSDs that seem slow.
	for direction in read write; do echo 0 >$settings/cache/congested_${direction}_threshold_us; done
	ln -sf "/dev/$(basename "$(readlink $settings/dev)")" /tmp/volume
}

stop_bcache() {
	echo 1 >/sys/block/md0/bcache/stop
	echo 1 >/sys/block/md1/bcache/set/stop
	while [ -e /sys/block/md0/bcache ] || [ -e /sys/block/md1/bcache ]; do sleep 0.5; done
	sleep 5 # It lets go of the devices a little later.
}

create_writecache() {
	create_md
	/busybox modprobe dm-writecache
}

start_writecache() {
	dmsetup create cached --table "0 $(blockdev --getsz /dev/md0) writecache s /dev/md0 /dev/md1 4096 0"
	ln -sf /dev/dm-0 /tmp/volume
}

# measure FIO-ARGUMENTS... leaves the logs on sda, ended by a zero byte.
measure() {
	cd "$(mktemp -d)"
	read -r began idle_before </proc/uptime
	sh /share/logged-fio --filename="$(readlink /tmp/volume)" --ioengine=libaio --direct=1 "$@" >logs
	read -r ended idle_after </proc/uptime
	echo "the guest's processor was $((100 - 100 * (10#${idle_after/./} - 10#${idle_before/./}) / (10#${ended/./} - 10#${began/./})))% busy"
	if [ -e /sys/block/md0/bcache ]; then
		(cd /sys/block/md0/bcache && grep -H . dirty_data stats_total/bypassed cache/cache_available_percent)
	fi
	printf '\0' >>logs
	dd if=logs of=/dev/sda bs=1M conv=fsync status=none
}
