#!/bin/bash
# Builds a small Debian system with systemd and udev: FOLDER/root.img and FOLDER/vmlinuz.
# The packages come from this machine's own Debian sources. It needs root.
set -euo pipefail
folder=${1:?usage: image.sh FOLDER}
mkdir -p "$(dirname "$folder")"
work=$(mktemp -d "$folder.partial.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
cd "$work"

suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Origin: Debian' 'Component: main' | sort -u >sources.list
mmdebstrap --quiet --variant=essential \
  --include=systemd-sysv,udev,dbus,kmod,e2fsprogs,fdisk,lvm2,thin-provisioning-tools,mdadm,cryptsetup-bin,jq,exim4-daemon-light \
  --dpkgopt='path-exclude=/usr/share/locale/*' --dpkgopt=force-unsafe-io \
  "$suite" root sources.list

# The cloud kernel has NVMe and ext4 built in, so it needs no initial RAM disk.
kernel=$(apt-cache depends linux-image-cloud-amd64 | grep -om1 'linux-image-[0-9].*')
apt-get download -qq "$kernel"
dpkg-deb --fsys-tarfile ./*.deb | tar -x --keep-directory-symlink -C root
chroot root depmod "${kernel#linux-image-}"

mkdir built
mv root/boot/vmlinuz-* built/vmlinuz
echo guest | tee root/etc/hostname >root/etc/mailname
echo '127.0.0.1 localhost guest' >root/etc/hosts
sed -i "s/^dc_other_hostnames=.*/dc_other_hostnames='guest'/" root/etc/exim4/update-exim4.conf.conf
chroot root update-exim4.conf
echo '/dev/nvme0n1 / ext4 defaults 0 0' >root/etc/fstab
systemd-id128 new >root/etc/machine-id
# Emulation makes every unit dear, and these have no bearing on disks.
chroot root systemctl --quiet mask getty.target systemd-logind.service systemd-journal-catalog-update.service \
  ldconfig.service e2scrub_reap.service e2scrub_all.timer dpkg-db-backup.timer fstrim.timer exim4.service exim4-base.timer
mke2fs -q -t ext4 -d root built/root.img 1G
mv -T built "$folder"
