# Functions for every guest. A volume that is ready has its device linked from /tmp/volume.
set -e
export MDADM_NO_UDEV=1 DM_DISABLE_UDEV=1

# serve_disk NUMBER BYTES SERVEDISK-FLAG... serves over NBD. As QEMU's SCSI disks they make md slower.
serve_disk() {
	truncate -s "$2" /tmp/disk$1
	servedisk "${@:3}" /tmp/disk$1 /tmp/socket$1 &
	until [ -S /tmp/socket$1 ]; do
		kill -0 $!
		sleep 0.1
	done
}

# connect NUMBER ROTATIONAL makes a disk the kernel's /dev/nbdNUMBER. md chooses mirrors by the flag.
connect() {
	/busybox modprobe nbd
	nbd-client -unix /tmp/socket$1 /dev/nbd$1 -t 300 -C 1 &>/dev/null
	echo 1024 >/sys/block/nbd$1/queue/max_sectors_kb
	echo "$2" >/sys/block/nbd$1/queue/rotational
}

# create_md NAME MDADM-ARGUMENT...
create_md() {
	/busybox modprobe raid10
	/busybox modprobe raid1
	mdadm --create /dev/$1 --quiet --run --assume-clean "${@:2}"
	# Or md would stop to write its superblocks after each pause of 0.2 s, which on slowed disks is one seek.
	echo 0 >/sys/block/$1/md/safe_mode_delay
	# A new bitmap has every bit set, and until md has cleared them no write has to store one.
	while grep -q 'bitmap: [1-9]' /proc/mdstat; do sleep 1; done
}

uris() { printf 'nbd+unix:///?socket=/tmp/socket%s\n' "$@" | paste -sd,; }

# serve_ssrd FLAG... serves RAID 10 on disks 0 to 3.
serve_ssrd() {
	/busybox modprobe nbd
	ssrd serve --raid 10 --assume-clean --attach /dev/nbd0 --socket /tmp/ssrd --control /tmp/control --disks "$(uris 0 1 2 3)" "$@" &>/tmp/log &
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

# ticks prints the processor's time since the boot, and how much of it was idle or spent waiting for disks.
ticks() {
	read -r _ user nice system idle waiting irq softirq _ </proc/stat
	echo $((user + nice + system + idle + waiting + irq + softirq)) $((idle + waiting))
}

# run_fio ARGUMENT... leaves the results on sda, ended by a zero byte.
run_fio() {
	cd "$(mktemp -d)"
	read -r all_before idle_before < <(ticks)
	sh /share/logged-fio "$@" >results
	read -r all idle < <(ticks)
	echo "the guest's processor was $((100 - 100 * (idle - idle_before) / (all - all_before)))% busy"
	printf '\0' >>results
	dd if=results of=/dev/sda bs=1M conv=fsync status=none
}
