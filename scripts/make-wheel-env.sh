#!/bin/sh
# Usage: make-wheel-env.sh FOLDER
# Makes a virtual environment that can take the wheel of DOLFINx, or names what is missing for it.
set -eu
. "$(dirname "$0")/common.sh"

# A pyenv shim exists even where it cannot run, so each candidate is tried.
is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    versions="${PYENV_ROOT:-$HOME/.pyenv}/versions"
    for candidate in python3.12 "$versions"/3.12*/bin/python \
        python3 python3.13 python3.14 python "$versions"/*/bin/python; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "Python 3.12 or newer is missing. Install it, or name it: make PYTHON=/path/to/python"
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the wheel of DOLFINx needs Linux on x86-64. Install micromamba, mamba or conda"
command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
    fail "a C compiler is missing. Install one, such as the package gcc"

python="${PYTHON:-$(find_python)}"
is_recent "$python" || fail "$python is not Python 3.12 or newer"
"$python" -c 'import platform, sys
name, version = platform.libc_ver()
sys.exit(name != "glibc" or [int(part) for part in version.split(".")[:2]] < [2, 34])' ||
    fail "the wheel of DOLFINx needs glibc 2.34 or newer. Install micromamba, mamba or conda"
"$python" -c 'import pathlib, sys, sysconfig
sys.exit(not pathlib.Path(sysconfig.get_path("include"), "Python.h").exists())' ||
    fail "the headers of $python are missing. Install them, such as the package python3-dev"
"$python" -m venv "$1" ||
    fail "$python cannot make a virtual environment. Install its venv module (python3-venv)"
