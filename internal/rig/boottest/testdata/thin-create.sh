booted
step "the array is emptied"
systemctl stop app
rm /etc/systemd/system/multi-user.target.wants/app.service
umount /srv/data
sed -i /nbd0/d /etc/fstab
wipefs -qa /dev/nbd0

step "the manual's steps"
manual thin
manual luks
head -c 4M /dev/urandom | tee before | dd of=/dev/vms/web oflag=direct bs=1M iflag=fullblock status=none
manual snapshot
head -c 4M /dev/urandom | tee after | dd of=/dev/vms/web oflag=direct bs=1M iflag=fullblock status=none
cp before /srv/vault/file
