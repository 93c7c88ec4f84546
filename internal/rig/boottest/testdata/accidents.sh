step "the grown array is found by its UUID"
booted
app_started
state_is clean
umount /srv/data
systemctl stop ssrd@data
member=$(realpath "$(disk a)")

step "other tools see that a member is taken"
[[ $(blkid -p "$member") == *'PTTYPE="dos"'* ]]
[[ $(lsblk -no PARTTYPE "$member") == *0xda* ]]
start() { dd if="$member" bs=1M count=2 iflag=direct status=none | md5sum; }
untouched=$(start)
# mkfs asks only on a terminal.
refused "partition table*Proceed anyway" script -qec "mkfs.ext4 $member" /dev/null <<<n
refused "@(partitioned|dos signature)" pvcreate "$member" </dev/null
[[ $(mdadm --create /dev/md0 --level 1 --raid-devices 2 "$member" missing 2>&1 <<<n || true) == *"partition table exists"* ]]
same "$(start)" "$untouched"

ext4() { mkfs.ext4 -q -F "$member"; }
lvm() { wipefs -qa "$member" && udevadm settle && pvcreate -qq "$member"; }
md() { mdadm --create /dev/md0 -q --run --level 1 --raid-devices 2 "$member" missing && udevadm settle && mdadm -q --stop /dev/md0; }
for accident in ext4 lvm md; do
	step "the way back from $accident"
	$accident
	udevadm settle
	systemctl start ssrd@data
	udevadm settle
	mdadm -q --stop --scan # udev assembles it whenever the disk has been looked at
	ssrd replace 0 "$member" --force >/dev/null
	await state_is clean
	# The repaired disk alone must hold its pair's data.
	ssrd fail 1 >/dev/null
	systemctl start srv-data.mount
	intact
	ssrd replace 1 "$(disk e)" >/dev/null 2>&1
	umount /srv/data
	systemctl stop ssrd@data
done
