import sys

from revenv.experiments._cli import main

sys.exit(main())
