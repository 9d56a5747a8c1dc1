"""Errors and warnings as single lines, in the command line's own terms, and the exit codes."""

from __future__ import annotations

import ast
import io
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from pyomo_stochplan.errors import InfeasibleError, InputError, SolveError, StochplanError, TooLargeError

_EXIT_CODES: tuple[tuple[type[BaseException], int], ...] = (
    (InputError, 2),
    (InfeasibleError, 3),
    (TooLargeError, 4),
    (MemoryError, 4),
    (SolveError, 1),
    (StochplanError, 2),
    (OSError, 2),
    (KeyboardInterrupt, 130),
)
_OPTIONS = (
    "frequency|layout|where|sign|returns|absent|date_format|decimal|sheet|header_row|separator|encoding|on_shortfall"
    "|method"
)
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_COLUMNS = re.compile(rf"\bcolumns=(\((?:{_TEXT}|None|, |\((?:{_TEXT}|, )+\))+\))")
_MEANINGS = re.compile(rf"\bcolumns=(\{{(?:{_TEXT}|None|[:, ])+\}})")
_WHERE = re.compile(rf"\bwhere=(\{{(?:{_TEXT}|[][:, ])+\}})")
_SPELLINGS = (
    (r"\btake history\[:-1\]", "pass --drop-last"),
    (r"\bdayfirst=True", "--day-first"),
    (r"\bdayfirst=False", "--month-first"),
    (r"\bmarkers=\{(.+?): None\}", r"--missing \1"),
    (r"\bmarkers=\{(.+?): 0\}", r"--zero \1"),
    (r"\bin a file of their own", "in a file of their own: pass --open-orders"),
)


def printable(text: str) -> str:
    """Text without the control characters that a name from a file might send to the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def _columns_flag(match: re.Match[str]) -> str:
    names = ["+".join(name) if isinstance(name, tuple) else name or "-" for name in ast.literal_eval(match[1])]
    return shlex.join(["--columns", *names])


def _column_flags(match: re.Match[str]) -> str:
    meanings = ast.literal_eval(match[1])
    return " ".join(shlex.join(["--column", f"{name}={field or '-'}"]) for name, field in meanings.items())


def _where_flags(match: re.Match[str]) -> str:
    return " ".join(
        shlex.join(["--where", f"{name}={value}"])
        for name, values in ast.literal_eval(match[1]).items()
        for value in (values if isinstance(values, list) else [values])
    )


def _flag(match: re.Match[str]) -> str:
    flag = f"--{match[match.lastindex or 0].replace('_', '-')}"
    return f"{flag} " if match[0].endswith("=") else flag


def one_line(message: object) -> str:
    """A message of the library, with its keyword arguments spelt as options that can be pasted."""
    text = re.sub(r"\s*\n\s*", " ", re.sub(r"(?<![.?:)\s])\n(?=\S)", ".\n", str(message)))
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    text = re.sub(rf"\b(?!where=)({_OPTIONS})=|`({_OPTIONS})`|\b(max_megabytes|header_row)\b", _flag, text)
    return printable(_WHERE.sub(_where_flags, _COLUMNS.sub(_columns_flag, _MEANINGS.sub(_column_flags, text))))


@contextmanager
def saying(notes: Sequence[str]) -> Iterator[str]:
    """Print the notes on what was read even if the work fails. This yields the text to print with the result.

    A terminal shows the notes at once. Elsewhere a failed command prints one line and no more, so they join its error.
    """
    if not notes:
        yield ""
        return
    text = "\n".join(notes) + "\n"
    if sys.stdout.isatty():
        click.echo(printable(text))
        yield ""
        return
    try:
        yield f"{text}\n"
    except Exception as error:
        error.add_note(text.strip())
        raise


def warn(message: object, *details: object, **more: object) -> None:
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
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a name may have letters that the console's encoding lacks
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = warn
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except (Exception, KeyboardInterrupt) as error:
                if ctx.params["traceback"]:
                    raise
                notes = "".join(f" [{note}]" for note in getattr(error, "__notes__", ()))
                click.echo(f"Error: {one_line(_describe(error) + notes)}", err=True)
                ctx.exit(next((code for kind, code in _EXIT_CODES if isinstance(error, kind)), 1))
