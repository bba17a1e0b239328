"""`python -m mrstat`."""

import sys

from mrstat.cli.main import main

sys.exit(main())
