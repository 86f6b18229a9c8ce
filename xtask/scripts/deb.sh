# Builds the Debian package, and prints its path. Run from the repository's root:
#   deb.sh BINARY VERSION EMPTY_FOLDER OUTPUT_FOLDER
binary=$1 version=$2 stage=$3 out=$4
tree=$stage/tree
share=$tree/usr/share
umask 022

install -D -s "$binary" "$tree/usr/bin/wsmp"
install -D -m 644 -t "$tree/lib/systemd/system" deploy/wsmp.service
install -D -m 644 -t "$share/doc/wsmp" README.md LICENSE-APACHE
cp -r --no-preserve=mode docs "$share/doc/wsmp"
install -D -m 644 LICENSE-MIT "$share/doc/wsmp/copyright"
install -D -m 644 -t "$share/wsmp" deploy/wsmp.lua deploy/alerts.yaml deploy/grafana.json
install -D -t "$tree/DEBIAN" deploy/debian/*

"$binary" man "$share/man/man1"
gzip -9n "$share"/man/man1/*
mkdir -p "$share/bash-completion/completions" "$share/zsh/vendor-completions" "$share/fish/vendor_completions.d"
"$binary" completions bash >"$share/bash-completion/completions/wsmp"
"$binary" completions zsh >"$share/zsh/vendor-completions/_wsmp"
"$binary" completions fish >"$share/fish/vendor_completions.d/wsmp.fish"

# dpkg-shlibdeps insists on a source package's control file.
cd "$stage"
mkdir debian
touch debian/control
libraries=$(dpkg-shlibdeps -O tree/usr/bin/wsmp)
architecture=$(dpkg --print-architecture)
cat >tree/DEBIAN/control <<END
Package: wsmp
Version: $version
Architecture: $architecture
Maintainer: The wsmp maintainers
Installed-Size: $(du -sk tree | cut -f1)
Depends: adduser, ${libraries#shlibs:Depends=}
Suggests: ethtool
Section: net
Priority: optional
Description: encrypted request/response over UDP, with AF_XDP or sockets
 The appliance through which services in a data centre call each other, and its
 command line.
END
deb=$out/wsmp_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build tree "$deb" >/dev/null
echo "$deb"
