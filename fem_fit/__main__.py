"""`python -m fem_fit`."""

import sys

from fem_fit.cli import main

sys.exit(main())
