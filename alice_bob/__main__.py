import sys

from alice_bob.cli import main

sys.exit(main())
