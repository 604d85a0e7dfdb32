#!/bin/sh
# Install the last commit as a wheel, as an sdist and from a git URL, and run the demo with each
# outside the checkout. The environment is new, and has only DOLFINx, of the build that
# `make install` would take.
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
unset PYTHONPATH
cd "$work"
sh "$checkout/scripts/install.sh" venv --quiet build
if [ -d venv/conda ]; then name=fem-fit; else name="fem-fit[dolfinx]"; fi
export PATH="$work/venv/bin:$PATH" XDG_CACHE_HOME="$work/cache" NUMBA_CACHE_DIR="$work/cache/numba"
install() { pip install --quiet --disable-pip-version-check "$@"; }

commit=$(git -C "$checkout" rev-parse HEAD)
mkdir source
git -C "$checkout" archive "$commit" | tar -x -C source
python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
(cd source && find fem_fit -type f | sort) >expected
rm -r source

# Older versions of pip refuse a git URL with no host.
for package in "$work"/dist/*.whl "$work"/dist/*.tar.gz "git+file://localhost$checkout@$commit"; do
    echo "==> $package"
    case $package in /*) package=file://$package ;; esac
    install "$name @ $package"
    (cd venv/lib/python3*/site-packages && find fem_fit -type f ! -name '*.pyc' | sort) |
        diff expected -
    fem-fit doctor
    fem-fit demo --quiet
    test -s output/terrain.png
    test -s output/terrain.vtu
    rm -r output
    pip uninstall --quiet --yes fem-fit
done
echo "The wheel, the sdist and the git URL each ran the demo."
