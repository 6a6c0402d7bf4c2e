# conda-forge lacks this dependency, so this repackages its author's own wheel.
context:
  version: "0.4.1"

package:
  name: mici
  version: ${{ version }}

build:
  noarch: python
  # The build tool tells pip not to look in any index.
  script: PIP_NO_INDEX=false python -m pip install --no-deps mici==${{ version }}

requirements:
  host:
    - python 3.12.*
    - pip
  run:
    - python >=3.12
    - numpy
    - scipy

tests:
  - python:
      imports: [mici]

about:
  summary: Hamiltonian Monte Carlo samplers
  license: MIT
  repository: https://github.com/matt-graham/mici
