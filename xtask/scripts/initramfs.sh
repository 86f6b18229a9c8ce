# Makes a guest's whole system: a few of this host's programs, a kernel's modules, and a node.
#   initramfs.sh UNPACKED_KERNEL WSMP NODE_FOLDER EMPTY_FOLDER >IMAGE
kernel=$1 wsmp=$2 node=$3 tree=$4/system
PATH=$PATH:/usr/sbin:/sbin
umask 022

mkdir -p "$tree"
for folder in usr/bin usr/lib usr/lib64 busybox modules dev proc sys run tmp var/tmp etc/systemd/system; do
    mkdir -p "$tree/$folder"
done
for link in bin lib lib64; do ln -s "usr/$link" "$tree/$link"; done

# A program at its place in the guest, with its libraries.
add() {
    install -D -s "$1" "$tree/$2"
    for library in $(ldd "$1" | grep -o '/[^ ]*'); do install -D "$library" "$tree/$library"; done
}
add "$wsmp" usr/bin/wsmp
add "$(command -v dash)" usr/bin/sh
for program in ip tc ethtool setpriv systemctl; do add "$(command -v $program)" "usr/bin/$program"; done
for program in /lib/systemd/systemd /lib/systemd/systemd-executor; do
    [ ! -e $program ] || add $program $program
done
install /bin/busybox "$tree/busybox/busybox"

release=$(ls "$kernel/lib/modules")
# The cloud kernels have no igb.
for module in virtio_pci virtio_net igb veth 8021q bonding bridge sch_netem sch_tbf; do
    modprobe --dirname "$kernel" --set-version "$release" --quiet --show-depends $module || true
done | awk '$1 == "insmod" && !seen[$2]++ { printf "%s %02d.ko\n", $2, ++count }' |
    while read -r module name; do xz --decompress --force --stdout "$module" >"$tree/modules/$name"; done

printf 'root:x:0:0::/:/bin/sh\nwsmp:x:100:100::/:/bin/sh\n' >"$tree/etc/passwd"
printf 'root:x:0:\nwsmp:x:100:\n' >"$tree/etc/group"
cp -rp "$node" "$tree/etc/wsmp"
chown -R 100:100 "$tree/etc/wsmp"
chmod 755 "$tree/etc/wsmp"
cp deploy/wsmp.service "$tree/etc/systemd/system"
for target in default sysinit basic; do echo '[Unit]' >"$tree/etc/systemd/system/$target.target"; done

# A shell on the second serial line takes the test's commands, beside systemd.
cat >"$tree/start" <<'END'
#!/bin/sh
/busybox/busybox --install -s /busybox
export PATH=/usr/bin:/busybox
mount -t proc none /proc
mount -t sysfs none /sys
mount -t devtmpfs none /dev
mount -t tmpfs -o mode=755 none /run
for module in /modules/*; do insmod "$module"; done
ip link set lo up
setsid /bin/sh -c 'exec <>/dev/ttyS1 >&0 2>&0; stty raw -echo; echo @@0
    while IFS= read -r line; do printf "%s\n" "$line"; done | sh' &
exec /lib/systemd/systemd
END
# The initial file system cannot be remounted as a service's sandbox needs.
cat >"$4/init" <<'END'
#!/system/busybox/busybox sh
box=/system/busybox/busybox
$box mkdir /moved
$box mount -t tmpfs -o mode=755 none /moved
$box cp -a /system/. /moved
exec $box switch_root /moved /start
END
chmod 755 "$tree/start" "$4/init"
cd "$4"
find . | cpio --quiet --create --format newc
