import sys

from unevolve.cli.main import main

sys.exit(main())
