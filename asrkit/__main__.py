"""`python -m asrkit` is the `asrkit` command."""

import sys

from asrkit.cli.main import main

sys.exit(main())
