#!/bin/sh
# Usage: make-conda-env.sh TOOL FOLDER [MPI]
# Makes FOLDER from environment.yml with TOOL, which is micromamba, mamba or conda. MPI is mpich or
# openmpi. The programs in FOLDER/bin then work without activation.
set -eu
tool=$1
mpi=${3:-mpich}
case $2 in
/*) folder=$2 ;;
*) folder=$PWD/$2 ;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The tools get a plain list. With a YAML file, conda cannot be kept from the user's other channels,
# whose builds do not mix with conda-forge's.
sed -n '/^dependencies:/,$ s/^ *- //p' "$(dirname "$0")/../environment.yml" |
    sed "s/^mpich\$/$mpi/" >"$work/packages.txt"
"$tool" create --yes --quiet --prefix "$folder" \
    --override-channels --channel conda-forge --file "$work/packages.txt"

# Python looks for its C compiler on the path, where only activation would put it. A .pth file runs
# at every start, so this also serves scripts that compile forms without pdeflow.
packages=$("$folder/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
cat >"$packages/compiler-on-path.pth" <<'PTH'
import os, sys; os.environ["PATH"] = os.pathsep.join(dict.fromkeys([os.path.join(sys.prefix, "bin"), *os.get_exec_path()]))
PTH
