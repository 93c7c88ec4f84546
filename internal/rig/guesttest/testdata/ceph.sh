# What the hosts of the Ceph test do.
export CEPH_CONF=/share/ceph.conf
uri='nbd+unix:///?socket=/run/volume.sock'
disks=rbd0,rbd1,rbd2,rbd3
modprobe rbd single_major=Y

# map_images stops at the first that is refused, so that two hosts cannot each get some.
map_images() {
	for image in a b c d; do rbd device map --exclusive members/$image >/dev/null || return; done
}

start() {
	serve --disks $disks --socket /run/volume.sock --cache 16M "$@"
	echo $server >server.pid
}

restart() {
	kill -TERM "$(<server.pid)"
	await test ! -e /run/volume.sock
	await ssrd serve --check --disks $disks
	start
}

# Each round writes a pattern of its own, so that older data does not verify.
round() {
	fio --output=fio.log --eta=never --name=round --ioengine=nbd --uri="$uri" --size=16M --rw=write --bs=64k --iodepth=8 \
		--verify=pattern --verify_pattern="0x0$1%o" "${@:2}"
}
write_round() { round "$1" --do_verify=0 --end_fsync=1 || fail "$(<fio.log)"; }
verify_round() { round "$1" --verify_only --verify_fatal=1 || fail "$(<fio.log)"; }

is_kept_out() {
	refused "Read-only file system" rbd device map --exclusive members/a
	refused "Read-only file system" rbd device map members/d
}

cannot_write() {
	if round 9 --do_verify=0 --end_fsync=1 2>/dev/null; then fail "a blocklisted controller has written"; fi
	await state_is failed
}

scrubs_clean() {
	await state_is clean
	ssrd scrub
	ssrd status --check >/dev/null
}
