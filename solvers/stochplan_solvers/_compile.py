"""Compiling a kernel with numba: cached wherever that is possible, and in such a way that Ctrl-C is heard."""

import hashlib
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from numba import njit
from numba.core import event


class _Interrupt(event.Listener):
    """Holds back a Ctrl-C that comes while LLVM works, until the compiler's next pass.

    LLVM calls back into Python, and an exception that is raised there is lost, along with the machine code.
    """

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self._handler, self._is_pending = handler, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
        self._is_pending = True
        if not any(module.startswith("llvmlite.binding") for module in modules):
            self.deliver()

    def deliver(self, _: object = None) -> None:
        if self._is_pending:
            self._is_pending = False
            self._handler(signal.SIGINT, None)

    on_start = on_end = deliver


@contextmanager
def _hearing_ctrl_c() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    is_needed = threading.current_thread() is threading.main_thread() and not isinstance(handler, _Interrupt)
    if not (is_needed and callable(handler)):
        yield
        return
    interrupt = _Interrupt(handler)
    try:
        signal.signal(signal.SIGINT, interrupt)
        with event.install_listener("numba:run_pass", interrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        interrupt.deliver()


@cache
def _digest_of_sources(folder: Path) -> str:
    """A digest of all that a kernel can call: the files of its own folder, and the shared ones beside this file."""
    sources = b"".join(
        path.read_bytes() for each in (Path(__file__).parent, folder) for path in sorted(each.glob("*.py"))
    )
    return hashlib.blake2b(sources, digest_size=4).hexdigest()


def compiled(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit` with these options and a cache; without the cache if no folder for one can be written."""

    def decorate(function: Any) -> Any:
        # Numba names a cache after its function, and would not notice a change in another file that the function calls.
        name = function.__qualname__
        function.__qualname__ = f"{name}_{_digest_of_sources(Path(function.__code__.co_filename).parent)}"
        try:
            kernel = njit(cache=True, **options)(function)
        except RuntimeError:
            kernel = njit(**options)(function)
        function.__qualname__ = kernel.__qualname__ = name
        if kernel is not function:  # it is, under NUMBA_DISABLE_JIT
            kernel.compile = _hearing_ctrl_c()(kernel.compile)
        return kernel

    return decorate
