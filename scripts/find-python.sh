#!/bin/sh
# Print the path of a Python that DOLFINx installs into: $PYTHON if set, else the first found.

suitable() {
    # Run it, as a pyenv shim exists even for versions that are not active.
    "$1" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

if [ -n "$PYTHON" ]; then
    set -- "$PYTHON"
else
    set -- python3 python3.12 python3.13 python3.14 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python \
        "$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python \
        "$(uv python find --no-project '>=3.12' 2>/dev/null)" \
        "${CONDA_PREFIX:-/opt/conda}"/bin/python \
        /usr/bin/python3.1[2-9] /usr/local/bin/python3.1[2-9] /opt/*/bin/python3.1[2-9]
fi
for python; do
    if suitable "$python"; then
        echo "$python"
        exit 0
    fi
done
cat >&2 <<'END'
fem_fit needs Python 3.12 or later with its venv module, and none was found. Install one:
    apt-get install python3.12-venv python3.12-dev    (Ubuntu 24.04)
    pip install uv && uv python install 3.12          (anywhere)
    pyenv install 3.12
or name yours: make install PYTHON=/path/to/python
END
exit 1
