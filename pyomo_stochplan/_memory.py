"""The check that work fits in memory, made before allocating."""

from __future__ import annotations

from pathlib import Path

from pyomo_stochplan.errors import TooLargeError

_ALWAYS_FITS = 50e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """Free memory of the machine, or the container's limit where that is lower."""
    import psutil

    limits = [float(psutil.virtual_memory().available)]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(estimate: float, what: str, advice: str = "") -> None:
    """Raise `TooLargeError` unless `estimate` bytes are free."""
    if estimate > _ALWAYS_FITS and estimate > (free := available_bytes()):
        message = f"{what} needs about {estimate / 1e9:,.1f} GB of memory, and the limit is {free / 1e9:,.1f} GB"
        raise TooLargeError(f"{message}. {advice}" if advice else message)
