"""`python -m pdeflow` is the `pdeflow` command."""

import sys

from pdeflow.cli import main

sys.exit(main())
