#!/bin/sh
# Usage: make-env.sh FOLDER EXTRAS
# Installs the checkout into the environment FOLDER, with DOLFINx and with pip's EXTRAS, which may be
# empty. DOLFINx comes from conda-forge if a conda tool is on the path, and otherwise from the wheel.
# The Makefile describes the variables STACK, MPI and PYTHON.
set -eu
folder=$1
extras=$2
scripts=$(dirname "$0")
. "$scripts/common.sh"

# Whether FOLDER already holds the stack that the argument describes. If not, it is cleared away,
# since two builds of PETSc cannot share an environment.
keep_if_it_is() {
    if [ "$(cat "$folder/stack" 2>/dev/null)" = "$1" ]; then
        return 0
    fi
    if [ -f "$folder/pyvenv.cfg" ] || [ -d "$folder/conda-meta" ]; then
        say "replacing the environment $folder"
        rm -rf "$folder" || fail "cannot remove $folder"
    fi
    return 1
}

tool=$(conda_tool)
if [ -n "${STACK:-}" ]; then
    stack=$STACK
elif [ -n "${MPI:-}" ]; then
    stack=conda
elif [ -n "$tool" ]; then
    stack=conda
else
    say "micromamba, mamba and conda are missing, so DOLFINx comes from a community wheel"
    stack=wheel
fi

case $stack in
conda)
    [ -n "$tool" ] || fail "conda-forge needs micromamba, mamba or conda on the path"
    description="conda ${MPI:-mpich} $(cksum <environment.yml)"
    if ! keep_if_it_is "$description"; then
        say "installing DOLFINx from conda-forge into $folder"
        sh "$scripts/make-conda-env.sh" "$tool" "$folder" "${MPI:-mpich}" ||
            fail "$tool could not make $folder; add STACK=wheel to use the community wheel"
    fi
    extras=fenics${extras:+,$extras}
    constraints_beside_conda >"$folder/constraints.txt"
    ;;
wheel)
    [ "${MPI:-mpich}" = mpich ] || fail "the wheel has MPICH alone; MPI=$MPI needs conda-forge"
    description="wheel ${PYTHON:-}"
    keep_if_it_is "$description" || sh "$scripts/make-wheel-env.sh" "$folder"
    extras=binary${extras:+,$extras}
    cp constraints.txt "$folder/constraints.txt"
    ;;
*)
    fail "STACK is conda or wheel, not $stack"
    ;;
esac

echo "$description" >"$folder/stack"
"$folder/bin/python" -m pip install --quiet --constraint "$folder/constraints.txt" \
    --root-user-action ignore --editable ".[$extras]"
