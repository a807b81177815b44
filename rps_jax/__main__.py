import sys

from rps_jax._cli import main

sys.exit(main())
