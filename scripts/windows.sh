#!/usr/bin/env bash
# Run a Windows Python under Wine, with bri installed from its wheel. The first run sets everything up in build/windows.
# Usage: scripts/windows.sh [ARGUMENTS OF PYTHON], such as: -m pytest -q
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
home=${BRI_WINDOWS:-$root/build/windows}
pip="$root/.venv/bin/pip -q --disable-pip-version-check"

if ! command -v wine >/dev/null; then
    if ! command -v apt-get >/dev/null; then
        echo "Install Wine (64-bit) with your package manager, and run this again." >&2
        exit 2
    fi
    sudo=$([ "$(id -u)" = 0 ] || echo sudo)
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends wine wine64 >/dev/null
fi

export WINEPREFIX="$home/wine" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase=n,b"
there="Z:$(echo "$home/python" | tr / '\\')"
export WINEPATH="$there;$there\\Library\\bin;$there\\Scripts"
unset PYTHONPATH PYTHONHOME
# Under Wine, Python takes pipes for its streams, but not every file or device.
python() { true | wine "$home/python/python.exe" "$@" 2>&1 | cat; }

if [ ! "$home/ready" -nt "$root/pyproject.toml" ]; then
    conda=$(command -v micromamba || command -v mamba || command -v conda) || {
        echo "A Windows Python comes from conda-forge; install micromamba or conda, and run this again." >&2
        exit 2
    }
    rm -rf "$home"
    mkdir -p "$home"
    "$conda" create -q -y -p "$home/python" --override-channels -c conda-forge --platform win-64 python=3.11 pip
    # pip reads markers such as sys_platform for this system, so what only Windows needs is named.
    # Later releases of cryptography, with which a test makes certificates, need a library that Wine 8 lacks.
    $pip install --no-compile --upgrade --target "$home/python/Lib/site-packages" --platform win_amd64 \
        --python-version 3.11 --only-binary=:all: pip colorama tzdata 'cryptography<42' \
        $("$root/.venv/bin/python" - "$root/pyproject.toml" <<'END'
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
needed = project["dependencies"] + sum(project["optional-dependencies"].values(), [])
print(*(x.split(";")[0] for x in needed if not x.startswith(("bri-cli", "ruff", "mypy", "import-linter"))))
END
    )
    WINEDLLOVERRIDES="mscoree=;mshtml=" wineboot -i >/dev/null 2>&1
    WINEDLLOVERRIDES="mscoree=;mshtml=" wine winecfg -v win10
    "$root/.venv/bin/python" -m compileall -qq -j 0 -x /tests/ "$home/python/Lib" || true
    touch "$home/ready"
fi

if [ ! -e "$home/wheel" ] || [ -n "$(find "$root/bri_cli" -name '*.py' -newer "$home/wheel")" ]; then
    rm -rf "$home/wheel"
    $pip wheel --no-deps --wheel-dir "$home/wheel" "$root"
    python -m pip install -q --no-index --no-deps --force-reinstall "$(winepath -w "$home"/wheel/*.whl)"
fi
# -P keeps the sources in the current folder from hiding the installed wheel.
python -P "$@"
