#!/bin/sh
# Usage: make-chroot.sh ROOT IMAGE
# Turns the root file system in the folder ROOT into the ext3 image that FIRE mounts. Run it as root.
set -eu
root=$1
mkdir -p "$root/dev" "$root/proc" "$root/sys" "$root/tmp/share/log"
for device in null:3 zero:5 random:8 urandom:9; do
    rm -f "$root/dev/${device%:*}"
    mknod -m 666 "$root/dev/${device%:*}" c 1 "${device#*:}"
done
# Room for the journal, the tables of inodes and a few caches.
megabytes=$(($(du -sm "$root" | cut -f1) * 6 / 5 + 200))
mke2fs -q -F -t ext3 -d "$root" "$2" "${megabytes}M"
