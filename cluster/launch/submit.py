"""The script for `ray submit`, which copies only this file to the head.

    ray submit launcher.yaml submit.py -- main --out /data/main

The arguments are those of `lagbench run`. lagbench must be installed on every node.
"""

import shutil
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    command = shutil.which("lagbench", path=Path(sys.executable).parent) or "lagbench"
    sys.exit(subprocess.call([command, "run", "--address", "auto", *sys.argv[1:]]))
