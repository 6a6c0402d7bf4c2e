#!/bin/sh
# Installs the last commit into new environments, from a wheel and from a git URL, and runs a fit
# with each outside the checkout.
set -eu
checkout=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git clone --quiet "$checkout" "$work/clone"
.venv/bin/python -m build --wheel --outdir "$work" "$work/clone" >"$work/build.log" 2>&1 ||
    { cat "$work/build.log"; exit 1; }
rm -rf "$work/clone"
cd "$work"
for source in "$(ls "$work"/pdeflow-*.whl)[binary]" "pdeflow[binary] @ git+file://localhost$checkout"; do
    echo "== $source"
    "$checkout/.venv/bin/python" -m venv --clear environment
    environment/bin/python -m pip install --quiet "$source"
    environment/bin/pdeflow fit ccl21
done
