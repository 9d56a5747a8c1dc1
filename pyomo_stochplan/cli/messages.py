"""Errors and warnings as single lines, in the command line's own terms, and the exit codes."""

from __future__ import annotations

import re
import warnings
from typing import Any

import click

from pyomo_stochplan.errors import InfeasibleError, SolveError, StochplanError, TooLargeError

_EXIT_CODES: tuple[tuple[type[BaseException], int], ...] = (
    (InfeasibleError, 3),
    (TooLargeError, 4),
    (MemoryError, 4),
    (SolveError, 1),
    (StochplanError, 2),
    (OSError, 2),
    (KeyboardInterrupt, 130),
)
_OPTIONS = "frequency|layout|returns|absent|date_format|decimal|sheet|header_row|separator|encoding|on_shortfall|method"
_SPELLINGS = (
    (r"\btake history\[:-1\]", "pass --drop-last"),
    (r"\bdayfirst=True", "--day-first"),
    (r"\bdayfirst=False", "--month-first"),
    (r"\bmarkers=\{(.+?): None\}", r"--missing \1"),
    (r"\bmarkers=\{(.+?): 0\}", r"--zero \1"),
    (r"\bcolumns=\('date', 'item', 'quantity'\)", "--columns DATE ITEM QUANTITY"),
)


def printable(text: str) -> str:
    """Text without the control characters that a name from a file might send to the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def one_line(message: object) -> str:
    """A message of the library, with its keyword arguments spelt as options."""
    text = printable(re.sub(r"\s*\n\s*", " ", str(message)))
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)

    def option(match: re.Match[str]) -> str:
        return f"--{match[match.lastindex or 0].replace('_', '-')}{' ' * match[0].endswith('=')}"

    return re.sub(rf"\b({_OPTIONS})=|`({_OPTIONS})`|\b(max_megabytes|header_row)\b", option, text)


def warn(message: object, *details: Any, **more: Any) -> None:
    """Print a warning. This also stands in for `warnings.showwarning`."""
    click.echo(f"Warning: {one_line(message)}", err=True)


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, KeyboardInterrupt | MemoryError):
        return "interrupted" if isinstance(error, KeyboardInterrupt) else "out of memory"
    if isinstance(error, StochplanError | OSError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}. `stochplan --traceback ...` shows where"


class Commands(click.Group):
    """A group whose commands end in one line and an exit code, whatever goes wrong."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except (Exception, KeyboardInterrupt) as error:
                if ctx.params["traceback"]:
                    raise
                click.echo(f"Error: {one_line(_describe(error))}", err=True)
                ctx.exit(next((code for kind, code in _EXIT_CODES if isinstance(error, kind)), 1))
