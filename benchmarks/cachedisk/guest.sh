# Each kind of volume has create_KIND and start_KIND. Disks 0 to 3 are hard disks, and 4 and 5 are SSDs.

create_ssrd() { :; }

start_ssrd() { serve_ssrd --cache $memory_cache --cache-disks "$(uris 4 5)" --cache-mode writeback; }

# create_arrays makes md0 of the hard disks, and md1 of the SSDs, since ssrd mirrors its log too.
create_arrays() {
	for i in 0 1 2 3 4 5; do connect $i $((i < 4)); done
	create_md md0 --level=10 --raid-devices=4 /dev/nbd[0-3]
	create_md md1 --level=1 --metadata=1.2 --raid-devices=2 /dev/nbd[45]
}

create_bcache() {
	create_arrays
	# The most dirty data that it allows.
	/busybox modprobe bcache bch_cutoff_writeback=70 bch_cutoff_writeback_sync=90
	# It refuses a cache of few buckets, so they shrink with the SSDs.
	make-bcache --writeback --block 4k --bucket $((ssd_bytes / 2048)) --data-offset 2048 --bdev /dev/md0 --cache /dev/md1 >/dev/null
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
	create_arrays
	/busybox modprobe dm-writecache
}

start_writecache() {
	dmsetup create cached --table "0 $(blockdev --getsz /dev/md0) writecache s /dev/md0 /dev/md1 4096 0"
	ln -sf /dev/dm-0 /tmp/volume
}
