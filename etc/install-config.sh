#!/bin/sh
# For `meson install`: copies the sample configuration $1 into the folder $2, unless one is there.
set -eu
target=${DESTDIR:-}$2/shoal.conf
[ -e "$target" ] || install -D -m 644 "$1" "$target"
