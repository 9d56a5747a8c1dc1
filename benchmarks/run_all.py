"""Run every benchmark, each in a process of its own, and print one table."""

import json
import subprocess
import sys
from pathlib import Path

from harness import HEADER, Row, line

print(HEADER)
for script in sorted(Path(__file__).parent.glob("bench_*.py")):
    with subprocess.Popen([sys.executable, script, "--json"], stdout=subprocess.PIPE, text=True) as process:
        for text in process.stdout:
            print(line(Row(**json.loads(text))), flush=True)
    if process.returncode:
        sys.exit(f"{script.name} failed")
