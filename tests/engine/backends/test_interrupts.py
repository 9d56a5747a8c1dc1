"""Ctrl-C ends a solve that would run for hours, and the model can be solved afterwards."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy import sparse

from pyomo_stochplan.engine.backends import highs, interrupts
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.program import Program
from support import ROOT

SCRIPT = """
import signal
import pyomo_stochplan as sp
from hard_models import market_split

signal.signal(signal.SIGINT, signal.default_int_handler)
for solver in ("highs", "scip"):
    sp.solve(market_split(1, 4), solver=solver)
    model = market_split()
    try:
        print("solving", flush=True)
        sp.solve(model, solver=solver, gap=0)
    except KeyboardInterrupt:
        untouched = model.x[0].value is None
        model.x.fix(0)
        print("interrupted", untouched, sp.solve(model, solver=solver).status, flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_search():
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], cwd=ROOT / "tests", stdout=subprocess.PIPE, text=True
    ) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        try:
            for _ in ("highs", "scip"):
                assert child.stdout.readline() == "solving\n"
                time.sleep(0.7)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "interrupted True optimal\n"
            assert child.wait() == 0
        finally:
            watchdog.cancel()
            child.kill()


def packing(size):
    rng = np.random.default_rng(0)
    matrix = sparse.csc_array(rng.random((size, size)) * (rng.random((size, size)) < 0.3))
    low, high = np.append(np.zeros(size), np.full(size, -np.inf)), np.full(2 * size, 10.0)
    return Program(
        -1 - rng.random(size), 0.0, matrix, low, high, np.zeros(size, bool), np.zeros((3, size)), 0 * low[:size]
    )


def test_an_interrupted_lp_stops_and_its_engine_is_usable(monkeypatch):
    program = packing(200)
    engine, optimum = Engine(program), Engine(program).run().bound
    interrupted = engine.highs

    def with_ctrl_c(run, stop, threads):
        stop.set()
        interrupts.run_interruptibly(run, stop, threads)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(highs, "run_interruptibly", with_ctrl_c)
        with pytest.raises(KeyboardInterrupt), engine.scratch():
            engine.cap(np.ones(200), 1.0)
            engine.run()
    assert interrupted.getModelStatus().name == "kInterrupt"
    assert engine.run().bound == pytest.approx(optimum)


def test_a_small_lp_needs_no_thread(monkeypatch):
    monkeypatch.setattr(highs, "run_interruptibly", None)
    assert Engine(packing(20)).run().status == "optimal"


COMPILING = """
import signal
from llvmlite.binding import ExecutionEngine
from stochplan_solvers._compile import compiled

signal.signal(signal.SIGINT, signal.default_int_handler)
find_module = ExecutionEngine._find_module_ptr  # LLVM's callback calls this


def with_ctrl_c(*arguments):
    ExecutionEngine._find_module_ptr = find_module
    signal.raise_signal(signal.SIGINT)
    return find_module(*arguments)


compiled()(lambda x: x)(1)
double = compiled()(lambda x: 2 * x)
ExecutionEngine._find_module_ptr = with_ctrl_c
try:
    double(1)
except KeyboardInterrupt:
    print("interrupted", double(21), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_ctrl_c_is_not_lost_while_a_kernel_is_compiled():
    done = subprocess.run([sys.executable, "-c", COMPILING], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("interrupted 42 True\n", "")
