step "the volumes have come up"
. /share/thin-intact.sh
[[ $(journalctl -b -o cat) != *"recovering journal"* ]]

step "the power fails after a flush"
head -c 4M /dev/urandom >after
dd if=after of=/dev/vms/web bs=1M conv=fsync status=none
sync -f after
head -c 8M /dev/urandom >/srv/vault/unflushed
echo "scenario passed"
stty -F /dev/ttyS0 -echo # which waits for that line to be sent
echo b >/proc/sysrq-trigger
