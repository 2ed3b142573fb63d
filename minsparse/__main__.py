import sys

from minsparse.cli import main

sys.exit(main())
