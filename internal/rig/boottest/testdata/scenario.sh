# Runs one boot's script, with the helpers of the other guest tests and these.
. /share/common.sh

fail() {
	trap - ERR
	echo "FAILED: $*"
	journalctl -b -n 40 -o short-monotonic -u 'ssrd*' -u srv-data.mount
	systemctl list-jobs
	dmesg | tail -n 15
	exit 1
} >&2

disk() { echo "/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_$1"; }
manual() { bash -e -o pipefail "/share/manual-$1.sh" </dev/null >manual.log 2>&1 || fail "the manual, $1: $(<manual.log)"; }
booted() { same "$(systemctl is-system-running --wait) $(systemctl --failed --no-legend)" "running "; }
property() { systemctl show --value -p "$2" "$1"; }
status_line_has() { [[ $(property ssrd@data StatusText) == *$1* ]]; }
logged() { [[ $(journalctl -b -o cat -u ssrd@data "${@:2}") == *$1* ]]; }
mailed() { grep -q "^Subject: ssrd array data on guest: $1" /var/mail/*; }
intact() { mountpoint -q /srv/data && md5sum --quiet -c /root/sums; }

# The service named app fails unless the array was mounted before it.
app_started() { systemctl -q is-active app && intact; }

. "/share/$(grep -oP 'scenario=\K\S+' /proc/cmdline).sh"
echo "scenario passed"
