# Installs the C library. Run from the repository's root:
#   install-c.sh BUILD_FOLDER PREFIX VERSION
built=$1 prefix=$2 version=$3
umask 022

install -D -m 644 -t "$prefix/include" c/include/wsmp.h
install -D -m 755 "$built/libwsmp_c.so" "$prefix/lib/libwsmp.so.1"
ln -sf libwsmp.so.1 "$prefix/lib/libwsmp.so"
install -m 644 "$built/libwsmp_c.a" "$prefix/lib/libwsmp.a"
mkdir -p "$prefix/lib/pkgconfig"
cat >"$prefix/lib/pkgconfig/wsmp.pc" <<END
prefix=$(printf %s "$prefix" | sed 's/ /\\ /g')
includedir=\${prefix}/include
libdir=\${prefix}/lib

Name: wsmp
Description: Encrypted request/response over UDP
Version: $version
Cflags: -I\${includedir}
Libs: -L\${libdir} -lwsmp
Libs.private: -lpthread -ldl -lm
END
echo "Installed libwsmp in $prefix" >&2
