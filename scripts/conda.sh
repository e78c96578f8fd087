#!/usr/bin/env bash
# Run conda-forge's newest Python that has all of bri's libraries, with MKL. The first run sets it up in build/conda.
# Usage: scripts/conda.sh [ARGUMENTS OF PYTHON], such as: -m pytest -q
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
home=${BRI_CONDA:-$root/build/conda}

if [ ! "$home/ready" -nt "$root/pyproject.toml" ]; then
    conda=$(command -v micromamba || command -v mamba || command -v conda) || {
        echo "This Python comes from conda-forge; install micromamba or conda, and run this again." >&2
        exit 2
    }
    rm -rf "$home"
    "$conda" create -q -y -p "$home" --override-channels -c conda-forge python pip 'libblas=*=*mkl' numpy scipy h5py
    "$home/bin/python" -m pip install -q -e "$root[dev]"
    touch "$home/ready"
fi

"$home/bin/python" -m compileall -q "$root/bri_cli"
PATH="$home/bin:$PATH" exec "$home/bin/python" "$@"
