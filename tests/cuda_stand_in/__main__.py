"""python -m tests.cuda_stand_in COMMAND... runs a command as if this machine had an NVIDIA GPU."""

import os
import sys

from . import environment

os.execvpe(sys.argv[1], sys.argv[1:], environment())
