#!/usr/bin/env bash
# Build the wheel, install it into a clean environment outside the checkout, and run the demo and the README's example.
# The argument is the bin folder of an environment that has uv.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$1/uv" venv --quiet --python "$1/python" env
"$1/uv" build --quiet --python "$1/python" --wheel --out-dir wheels "$root"
"$1/uv" pip install --quiet --python env wheels/*.whl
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
