"""Runs a script on the emulated device: python -m tests.emulator cuda|mps script.py [its arguments]."""

import runpy
import sys
from pathlib import Path

from . import start

if len(sys.argv) < 3 or sys.argv[1] not in ("cuda", "mps"):
    sys.exit(__doc__)
start(sys.argv[1])
del sys.argv[:2]
sys.path.insert(0, str(Path(sys.argv[0]).parent))
runpy.run_path(sys.argv[0], run_name="__main__")
