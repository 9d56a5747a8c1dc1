"""The cache of compiled kernels."""

import os
import shutil
import subprocess
import sys

from stochplan_solvers import _compile

KERNEL = "from ._compile import compiled\n{imports}\n@compiled()\ndef {name}():\n    return {value}\n"


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    (package := tmp_path / "kernels").mkdir()
    shutil.copy(_compile.__file__, package)
    (package / "caller.py").write_text(
        KERNEL.format(imports="from .callee import inner", name="outer", value="inner()")
    )
    script = "from kernels.caller import outer; print(outer(), len(outer.stats.cache_hits))"
    environment, printed = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}, []
    for value in (1, 1, 2):
        (package / "callee.py").write_text(KERNEL.format(imports="", name="inner", value=value))
        printed += [subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)]
    assert printed == ["1 0\n", "1 1\n", "2 0\n"]
