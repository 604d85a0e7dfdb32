#!/bin/sh
# Make FOLDER a virtual environment with DOLFINx, unless it is one, and have pip install into it:
#   [DOLFINX=official|wheel] sh scripts/install.sh FOLDER PIP_ARGUMENTS...
# Without DOLFINX, an environment keeps its build, and a new one gets the official build if it can.
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
shift
record=$folder/.dolfinx # the build, and then its pins; only a finished environment has it
earlier=$folder.earlier # the environment that is being replaced

fail() {
    echo "$*" >&2
    exit 1
}

# Conda's own set-up often gives a shell only a function, and names the program in a variable.
find_conda() {
    for program in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        [ -n "$program" ] && command -v "$program" && return
    done
    true
}

pins() {
    if [ "$build" = official ]; then
        sed -n '/^dependencies:/,/^  # The rest/s/^  - //p' "$checkout/environment.yml"
    else
        grep -v '^#' "$checkout/requirements-wheel.txt"
    fi
}

# The virtual environment lies over conda's and only reads it. So pip cannot overwrite a package
# of conda's, and activating it does not put conda's hundreds of programs on PATH.
create_official() {
    pins | xargs "$conda" create --yes --prefix "$folder/conda" \
        --override-channels --channel conda-forge ||
        fail "The official build did not install. For the community wheel, add DOLFINX=wheel."
    "$folder/conda/bin/python" -m venv "$folder"
    packages='import sysconfig; print(sysconfig.get_path("purelib"))'
    "$folder/conda/bin/python" -c "$packages" >"$("$folder/bin/python" -c "$packages")/conda.pth"
    for program in mpirun mpiexec hydra_pmi_proxy; do
        ln -s "../conda/bin/$program" "$folder/bin"
    done
}

create_wheel() {
    python=$(sh "$checkout/scripts/find-python.sh")
    "$python" -m venv "$folder"
}

# Keep the new environment if it was finished, and otherwise the one from before.
settle() {
    if [ -d "$earlier" ] && [ ! -f "$record" ]; then
        rm -rf "$folder"
        mv "$earlier" "$folder"
    fi
    rm -rf "$earlier"
}

settle # after a run that was killed
conda=$(find_conda)
case $folder in
*[[:space:]]*) needs="a folder with no space in its path" ;; # or conda's Python cannot compile
*) needs= ;;
esac
[ -n "$conda" ] || needs="micromamba, mamba or conda on PATH"

build=${DOLFINX:-$(head -n 1 "$record" 2>/dev/null || true)}
if [ -z "$build" ]; then
    if [ -z "$needs" ]; then build=official; else build=wheel; fi
fi
case $build in
official) ;;
wheel) set -- --requirement "$checkout/requirements-wheel.txt" "$@" ;;
*) fail "DOLFINX must be official or wheel, not $build." ;;
esac

wanted=$(echo "$build" && pins)
if [ "$(cat "$record" 2>/dev/null)" != "$wanted" ] || [ ! -x "$folder/bin/python" ]; then
    case $build in
    official) [ -z "$needs" ] || fail "The official DOLFINx needs $needs. Or add DOLFINX=wheel." ;;
    wheel) [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx has a wheel only for Linux on x86-64. See docs/clusters.md for conda." ;;
    esac
    trap settle EXIT
    trap 'exit 130' HUP INT TERM
    [ ! -d "$folder" ] || mv "$folder" "$earlier"
    "create_$build"
fi
# Python compiles what it imports. To compile all the rest as well only delays the first fit.
"$folder/bin/python" -m pip install --disable-pip-version-check --no-compile "$@"
echo "$wanted" >"$record"

[ "$build" = official ] ||
    echo "DOLFINx is the community wheel dolfinx-solver-real. For the FEniCS project's own build," \
        "${needs:+get $needs and }run: make install DOLFINX=official"
