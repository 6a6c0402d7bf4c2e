#!/bin/sh
# Usage: install-check.sh PYTHON, where PYTHON has the package build.
# Installs the last commit from a wheel and from a git URL, each into a new environment, and fits
# CCL21 with it outside the checkout. The environment is conda-forge's DOLFINx as a user would make
# it, or without a conda tool a virtual one that gets the extra [binary].
set -eu
. "$(dirname "$0")/common.sh"
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

tool=$(conda_tool)
if [ -n "$tool" ]; then
    extra=""
else
    say "micromamba, mamba and conda are missing, so DOLFINx comes from a community wheel"
    extra="[binary]"
fi

new_environment() {
    rm -rf "$work/environment"
    if [ -n "$tool" ]; then
        "$tool" create --yes --quiet --prefix "$work/environment" \
            --override-channels --channel conda-forge fenics-dolfinx=0.11 "libblas=*=*openblas" pip
    else
        "$python" -m venv "$work/environment"
    fi
}

git clone --quiet "$checkout" "$work/clone"
"$python" -m build --wheel --outdir "$work" "$work/clone" >"$work/build.log" 2>&1 ||
    fail "the wheel cannot be built: $(cat "$work/build.log")"
rm -rf "$work/clone"
cd "$work"
wheel=$(ls "$work"/pdeflow-*.whl)
for source in "$wheel$extra" "pdeflow$extra @ git+file://localhost$checkout"; do
    echo "== $source"
    new_environment
    environment/bin/python -m pip install --quiet --root-user-action ignore "$source"
    XDG_CACHE_HOME="$work/environment/cache" environment/bin/pdeflow fit ccl21
done
