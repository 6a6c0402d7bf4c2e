# shellcheck shell=sh
# What the scripts in this folder share.

say() {
    echo "pdeflow: $*" >&2
}

fail() {
    say "$@"
    exit 1
}

# Prints the fastest tool on the path that installs from conda-forge, or nothing.
conda_tool() {
    command -v micromamba || command -v mamba || command -v conda || true
}

# Prints constraints.txt without what conda installs, or pip could replace those matched builds.
constraints_beside_conda() {
    grep -v -E '^(numpy|mpi4py|cffi|fenics-.*)==' constraints.txt
}
