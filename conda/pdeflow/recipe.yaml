# rattler-build build --recipe-dir conda --output-dir build/conda
package:
  name: pdeflow
  version: "0.2.0"

source:
  path: ../..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - pdeflow = pdeflow.cli:main

requirements:
  host:
    - python 3.12.*
    - pip
    - setuptools >=77
  # Two decoders are left out, and a file that needs one says so. Gmsh brings a graphical stack, and
  # the builds of imagecodecs can need another c-blosc2 than those of DOLFINx. So is the extra
  # petab, since conda-forge lacks that package.
  run:
    - python >=3.12
    - fenics-dolfinx 0.11.*
    - petsc >=3.23 real_*
    - petsc4py
    - mpi4py
    - cffi >=1.17
    - checkpoint_schedules >=1.0.4
    - h5py >=3.10
    - lazy-loader >=0.4
    - matplotlib-base >=3.8
    - meshio >=5.3.5
    - mici >=0.4.1,<0.5
    - numpy >=2
    - openpyxl >=3.1,<3.2
    - psutil >=5.9
    - pyarrow >=17
    - scipy >=1.15
    - threadpoolctl >=3.5
    - tifffile >=2024.8.30
    - tqdm >=4.66

tests:
  # A PDE, and an ODE, whose integrator is compiled against PETSc.
  - script:
      - pdeflow fit ccl21 --starts 2 --out run
      - pdeflow report run
      - pdeflow fit van-der-pol --starts 1

about:
  summary: Parameter estimation and PDE-constrained optimization on FEniCSx
