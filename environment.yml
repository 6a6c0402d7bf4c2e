# The compiled stack, as the FEniCS project builds it. pip adds pdeflow and its other dependencies,
# because asking conda for those too can take DOLFINx back to an older version.
name: pdeflow
channels:
  - conda-forge
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=real_*
  - mpich
  # The solver may otherwise take BLIS, which has only slow kernels for processors that it does not know.
  - libblas=*=*openblas
  - python>=3.12,<3.15
  - pip
