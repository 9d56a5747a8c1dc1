"""The commands that start from a saved problem: `solve` and `simulate`."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

import pyomo_stochplan as sp
from pyomo_stochplan.cli import options
from pyomo_stochplan.cli.messages import saying

POLICIES = {
    "rolling": "RollingHorizon",
    "dynamic": "DynamicPolicy",
    "base-stock": "BaseStock",
    "echelon-base-stock": "EchelonBaseStock",
    "threshold": "Threshold",
    "dual-index": "DualIndex",
    "reorder-point": "ReorderPoint",
    "xt": "XTRule",
    "refined-xt": "RefinedXTRule",
    "silver-meal": "SilverMealRule",
    "cyclic": "CyclicRule",
}
_LIMITS = ("gap", "time_limit")


def _load(path: Path, arguments: dict[str, Any]) -> tuple[Any, list[str]]:
    """The problem, and a note on its tables. The options that are about reading it are taken out of the `arguments`."""
    from pyomo_stochplan.files.problems.storage import load_with_notes
    from pyomo_stochplan.files.problems.table_files import described

    given = {name: arguments.pop(name) for name in options.LOADING} | {"columns": arguments.pop("column")}
    problem, tables = load_with_notes(path, **{name: value for name, value in given.items() if value is not None})
    return problem, [] if tables is None else [f"Read {tables}. {described(problem)}"]


def read_parameters(context: click.Context, parameter: click.Parameter, settings: tuple[str, ...]) -> dict[str, Any]:
    values = {}
    for name, text in options.named_values(settings):
        try:
            values[name.replace("-", "_")] = json.loads(text)
        except (ValueError, RecursionError):
            raise click.BadParameter(f"in NAME=VALUE, {text!r} is not a number, or a JSON list or dict.") from None
    return values


def chosen_policy(problem: Any, name: str, parameters: dict[str, Any], solving: dict[str, Any], warmup: int) -> Any:
    if name == "optimal":
        if parameters:
            raise sp.InputError("--set needs a --policy that has parameters, and 'optimal' has none")
        result = sp.solve(problem, **solving)
        return getattr(result, "policy", result)
    kind = getattr(sp, POLICIES[name])
    if name == "dynamic":
        if parameters:
            raise sp.InputError("--policy dynamic takes no --set")
        policy = sp.tune(problem, kind, warmup=warmup, gap=solving["gap"], time_limit=solving["time_limit"])
        click.echo(f"{policy!r}\n")
        return policy
    needed = [field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING]
    if name == "rolling":
        parameters = {"window": getattr(problem, "periods", None)} | parameters
    elif needed and not parameters:
        policy = sp.tune(problem, kind, warmup=warmup)
        click.echo(f"Tuned: {policy!r}\n")
        return policy
    allowed = [*needed, "step"] if name == "rolling" else needed
    if set(parameters) - set(allowed) or any(parameters.get(field) is None for field in needed):
        takes = " ".join(f"--set {field}=..." for field in allowed) or "no --set"
        raise sp.InputError(f"--policy {name} takes {takes}")
    if name == "rolling":
        parameters |= {option: solving[option] for option in _LIMITS}
    return kind(**parameters)


def _refuse_idle_options(context: click.Context, policy: str) -> None:
    """Refuse a solver option that the policy would not use."""
    applying = {"optimal": options.SOLVING, "rolling": _LIMITS, "dynamic": _LIMITS}.get(policy, ())
    idle = [
        option
        for option in context.command.params
        if option.name in options.SOLVING
        and option.name not in applying
        and context.get_parameter_source(option.name) is click.core.ParameterSource.COMMANDLINE
    ]
    if idle:
        policies = "optimal, rolling or dynamic" if idle[0].name in _LIMITS else "optimal"
        raise click.UsageError(f"{idle[0].opts[0]} applies only to --policy {policies}.")


@click.command(short_help="Solve a problem from a workbook, CSV files or a saved file.")
@click.argument("problem", type=options.PROBLEM)
@options.output_options
@options.choice("--method", "auto milp dp decomposition", "How to solve; auto takes the fastest that applies.", "auto")
@options.solver_options
@options.loading_options
def solve(problem: Path, out: Path | None, report: Path | None, **rest: Any) -> None:
    """Find the optimal plan or policy of PROBLEM.

    PROBLEM is a workbook or a folder of CSV files with the tables items, sources and demand (`stochplan demo` writes
    one to start from), or a TOML or JSON file of any type of problem.

    --out gets a sheet or a CSV file for each table of the result.

    \b
    Examples:
      stochplan solve plant.xlsx --out plan.xlsx
      stochplan solve problem.toml --time-limit 60 --out plan
    """
    from pyomo_stochplan.cli.output import deliver, keep_inputs, tables_of

    keep_inputs([out], [problem] if problem.is_file() else [])
    loaded, notes = _load(problem, rest)
    with saying(notes) as heading:
        result = sp.solve(loaded, **rest)
    deliver(result, {} if out is None else tables_of(result), out, report, [problem], heading)


@click.command(short_help="Estimate a policy's cost and service on a saved problem.")
@click.argument("problem", type=options.PROBLEM)
@options.choice("--policy", f"optimal {' '.join(POLICIES)}", "What decides; optimal is what solve gives.", "optimal")
@click.option(
    "--set", "parameters", multiple=True, metavar="NAME=VALUE", callback=read_parameters, help="Its parameter."
)
@click.option("--paths", type=options.COUNT, default=1000, help="The number of sampled paths.")
@click.option("--periods", type=options.COUNT, help="The length of a path, for a problem that has no horizon.")
@click.option("--warmup", type=click.IntRange(min=0), default=0, help="First periods to leave out of the averages.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same demand.")
@click.option("--jobs", "n_jobs", type=int, default=1, help="Workers; -1 is one for each core.")
@options.output_options
@options.solver_options
@options.loading_options
@click.pass_context
def simulate(
    context: click.Context,
    /,
    problem: Path,
    policy: str,
    parameters: dict[str, Any],
    out: Path | None,
    report: Path | None,
    **running: Any,
) -> None:
    """Run a policy on sampled demand for PROBLEM, which is as for `solve`.

    A rule without any --set is tuned first. `rolling` takes window (by default the horizon) and step. The options
    from --on-shortfall to --option are for finding the optimal policy. With `rolling`, --gap and --time-limit hold
    for each window. `dynamic` is trained first, until --gap or --time-limit is reached.

    --out gets a sheet or a CSV file for each table of the result.

    \b
    Examples:
      stochplan simulate problem.toml --policy rolling --set window=6 --paths 200
      stochplan simulate problem.toml --policy reorder-point --set reorder_point=20 --set order_up_to=60
    """
    from pyomo_stochplan.cli.output import deliver, tables_of

    solving = {name: running.pop(name) for name in options.SOLVING}
    _refuse_idle_options(context, policy)
    loaded, notes = _load(problem, running)
    with saying(notes) as heading:
        result = sp.simulate(loaded, chosen_policy(loaded, policy, parameters, solving, running["warmup"]), **running)
    deliver(result, tables_of(result), out, report, [problem], heading)
