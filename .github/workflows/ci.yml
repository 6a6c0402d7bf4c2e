name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        mpi: [mpich, openmpi]
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      # The fit on the wheel needs a Python that does not come from conda.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: .ci/run MPI=${{ matrix.mpi }}
