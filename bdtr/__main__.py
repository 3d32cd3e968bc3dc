import sys

from bdtr.cli import main

sys.exit(main())
