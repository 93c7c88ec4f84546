step "a whole pair has died while the host was off"
await mailed "start-failed (DOWN)"
grep -q HARDDISK_c /var/mail/*
if systemctl -q is-active app; then fail "the service did not wait for the array"; fi
