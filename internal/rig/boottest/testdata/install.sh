step "the manual's steps"
dpkg -i /share/ssrd_*.deb >/dev/null
printf '[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=touch /srv/data/app\n' >/etc/systemd/system/app.service
systemctl -q add-wants multi-user.target app.service
manual start
manual mount
manual wait
head -c 4M /dev/urandom >/srv/data/file
md5sum /srv/data/file >sums
manual mail
mailed test
grep -q 'RAID 10' /var/mail/*
intact

step "what systemd knows"
await status_line_has "clean: RAID 10"
[[ $(property ssrd@data After) != *network* ]]
[[ $(property ssrd-scrub@data.timer NextElapseUSecRealtime) == Sun* ]]
