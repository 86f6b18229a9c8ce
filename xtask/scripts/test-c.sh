# Tests the C library that is installed in $PREFIX, in the empty folder $SCRATCH.
source=$PWD/c/tests/library.c
cd "$SCRATCH"

grep -v '^ *//' "$PREFIX/include/wsmp.h" | grep -o 'wsmp_[a-z_]*(' | tr -d '(' | sort >declared
nm --dynamic --defined-only --just-symbols "$PREFIX/lib/libwsmp.so" | sort | diff declared -
readelf --dynamic "$PREFIX/lib/libwsmp.so" | grep -q 'SONAME.*libwsmp.so.1'
echo "ok: the library exports just what the header declares"

for step in "init ." "cert init shop.example" "cert issue c --out ."; do "$WSMP_BIN" $step >/dev/null; done
echo "certificate = { chain = 'svid.pem', key = 'svid.key', trust = 'bundle.pem' }" >wsmp.toml
compile="cc -std=c11 -g $WARNINGS $source $(pkg-config --cflags wsmp) -pthread"
$compile -fsanitize=address,undefined -fno-sanitize-recover=all $(pkg-config --libs wsmp) -o sanitized
# A kernel that spreads addresses widely crashes older sanitizers as they start.
setarch --addr-no-randomize ./sanitized wsmp.toml
$compile $(pkg-config --static --libs wsmp | sed 's/-lwsmp/-l:libwsmp.a/') -o static
env -u LD_LIBRARY_PATH ./static wsmp.toml
