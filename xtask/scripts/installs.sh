# Installs, upgrades and removes the package, and has it and a binary from git do the main job.
#   installs.sh DEB NEWER_DEB BINARY_FROM_GIT
# It must run in a mount namespace of its own, where the system is changed only in overlays.
set -eu
deb=$1 newer=$2 from_git=$3
[ "$(readlink /proc/self/ns/mnt)" != "$(readlink /proc/$PPID/ns/mnt)" ] ||
    { echo "run this under unshare --mount" >&2; exit 1; }

mkdir layers
mount -t tmpfs none layers
for folder in etc usr var; do
    mkdir "layers/$folder" "layers/$folder.work"
    mount -t overlay none -o "lowerdir=/$folder,upperdir=layers/$folder,workdir=layers/$folder.work" "/$folder"
done
mount -t tmpfs none /run
[ -L /lib ] || { echo "this needs a system whose /lib is a link into /usr" >&2; exit 1; }
# Container images tell dpkg to leave manuals out.
rm -rf /etc/dpkg/dpkg.cfg.d/* /etc/wsmp
cd /run

user="setpriv --reuid wsmp --regid wsmp --clear-groups"

# Serves on each back end as the user wsmp, with the unit's capabilities on XDP and none on sockets.
main_job() {
    install -d -o wsmp -g wsmp /run/wsmp
    head -c 60000 /dev/urandom >request
    for io in xdp socket; do
        [ $io = xdp ] && granted=$capabilities || granted=-all
        $user --bounding-set=$granted --inh-caps=$granted --ambient-caps=$granted \
            "$1" serve --io $io --interface "$INTERFACE" &
        server=$!
        trap 'kill $server' EXIT
        timeout 30 sh -c "until $1 status >/dev/null 2>&1; do sleep 0.1; done"
        nsenter --net="$CLIENT_NET" $user "$1" call "$ADDRESS" --timeout 25s <request | cmp - request
        "$1" status --json >status
        grep -q "\"io\":\"$io\"" status
        [ $io = socket ] || grep -q '"xdp_redirected":[1-9]' status
        "$1" drain
        wait $server
        trap - EXIT
    done
    echo "ok: $1 echoes on XDP and on sockets, as the user wsmp"
}

dpkg --install "$deb" >/dev/null
unit=/lib/systemd/system/wsmp.service
capabilities=-all$(sed -n 's/^AmbientCapabilities=/ /p' $unit | sed 's/ CAP_/,+/g' | tr A-Z a-z)
complaints=$(systemd-analyze verify --man=no $unit 2>&1)
[ -z "$complaints" ] || { echo "$complaints" >&2; exit 1; }
echo "ok: systemd-analyze accepts the unit"
ls /usr/share/man/man1/wsmp.1.gz /usr/share/bash-completion/completions/wsmp >/dev/null
[ "$(stat -c '%U %a' /etc/wsmp/keys.toml)" = "wsmp 600" ]
main_job /usr/bin/wsmp

/usr/bin/wsmp keys add billing >/dev/null
echo "# An operator's change." >>/etc/wsmp/wsmp.toml
sha256sum /etc/wsmp/* >files
for step in "--install $newer" "--remove wsmp" "--install $deb" "--purge wsmp"; do
    dpkg $step >/dev/null
    sha256sum --quiet --check files
done
[ ! -e /usr/bin/wsmp ]
echo "ok: upgrading, removing, reinstalling and purging keep the keys and the configuration"

# The package's script takes this folder for a running systemd.
dpkg --install "$deb" >/dev/null
$user /usr/bin/wsmp serve --io socket &
first=$!
trap '/usr/bin/wsmp drain' EXIT
timeout 30 sh -c "until /usr/bin/wsmp status >/dev/null 2>&1; do sleep 0.1; done"
mkdir -p /run/systemd/system
dpkg --install "$newer" 2>/dev/null | grep "Process $first exits"
rm -r /run/systemd
wait $first
nsenter --net="$CLIENT_NET" $user /usr/bin/wsmp call "$ADDRESS" --timeout 25s <request | cmp - request
/usr/bin/wsmp drain
trap - EXIT
echo "ok: a newer package upgrades the running node in place"

install "$from_git" /usr/local/bin/wsmp
main_job /usr/local/bin/wsmp
