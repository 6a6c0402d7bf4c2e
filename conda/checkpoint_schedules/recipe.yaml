# conda-forge lacks this dependency, so this repackages its authors' own wheel.
context:
  version: "1.0.4"

package:
  name: checkpoint_schedules
  version: ${{ version }}

build:
  noarch: python
  # The build tool tells pip not to look in any index.
  script: PIP_NO_INDEX=false python -m pip install --no-deps checkpoint_schedules==${{ version }}

requirements:
  host:
    - python 3.12.*
    - pip
  run:
    - python >=3.12
    - numpy

tests:
  - python:
      imports: [checkpoint_schedules]

about:
  summary: Schedules for the checkpointing of adjoint simulations
  license: LGPL-3.0-only
  repository: https://github.com/firedrakeproject/checkpoint_schedules
