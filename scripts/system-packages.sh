#!/bin/sh
# Install the system packages that pip cannot, if they are missing and we are root on Debian
# or Ubuntu; otherwise name them. The argument is the environment's folder.

[ "$(uname)" = Linux ] || exit 0
missing=
[ -d "$1/conda" ] || command -v gcc >/dev/null || command -v cc >/dev/null ||
    missing="gcc libc6-dev"
"$1/bin/python" -c 'import ctypes; ctypes.CDLL("libEGL.so.1")' 2>/dev/null ||
    missing="$missing libegl1 libgl1 libgl1-mesa-dri"
"$1/bin/python" -c 'import gmsh' 2>/dev/null ||
    missing="$missing libglu1-mesa libgl1 libopengl0 libgomp1 libxcursor1 libxft2 libxinerama1"
[ -n "$missing" ] || exit 0
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y $missing
else
    echo "Some features need system packages. On Debian or Ubuntu: sudo apt-get install $missing" >&2
fi
