"""The command `stochplan`. Its modules import the library only when a command runs, which keeps `--help` quick."""

from __future__ import annotations

import click

from pyomo_stochplan.cli.history_commands import backtest, demo, plan
from pyomo_stochplan.cli.messages import Commands
from pyomo_stochplan.cli.problem_commands import simulate, solve

__all__ = ["main"]


@click.group(
    "stochplan",
    cls=Commands,
    commands=[plan, backtest, solve, simulate, demo],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(package_name="pyomo-stochplan")
@click.option("--traceback", is_flag=True, help="Show Python's traceback in place of a one-line error.")
def main(traceback: bool) -> None:
    """Plan production under random demand. To see it work, run `stochplan demo`.

    \b
    Exit codes:
      0    done
      1    no solution was found, or an unexpected error
      2    bad options or input, or a file that cannot be read or written
      3    no plan meets the targets
      4    too large for the memory or the size limit
      130  interrupted
    """
