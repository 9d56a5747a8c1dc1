#!/usr/bin/env bash
# Build the wheel, install it into a clean environment outside the checkout, and run the demo and the README's example.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env
env/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$root"
env/bin/pip install --quiet wheels/*.whl
env/bin/python - "$root" wheels/*.whl <<'PYTHON'
import pathlib, re, sys, zipfile

names = zipfile.ZipFile(sys.argv[2]).namelist()
top = {name.split("/")[0] for name in names if ".dist-info" not in name}
assert top == {"pyomo_stochplan", "stochplan_solvers"}, top
assert {f"{package}/py.typed" for package in top} <= set(names)
exec(re.search(r"```python\n(.*?)```", pathlib.Path(sys.argv[1], "README.md").read_text("utf-8"), re.DOTALL)[1])
PYTHON
env/bin/stochplan demo
test -s demo-output/production.csv
echo "The wheel works outside the checkout."
