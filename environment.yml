# The compiled stack, as the FEniCS project builds it. pip adds pdeflow and its other dependencies,
# because asking conda for those too can take DOLFINx back to an older version.
name: pdeflow
channels:
  - conda-forge
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=real_*
  - mpich
  - python>=3.12,<3.15
  - pip
