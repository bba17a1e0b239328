"""`python -m mrstat`."""

import sys

from mrstat.cli.main import program

sys.exit(program())
