"""The commands that start from a demand history: `plan`, `backtest` and `demo`."""

from __future__ import annotations

import contextlib
import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from pyomo.common.gc_manager import PauseGC

import pyomo_stochplan as sp
from pyomo_stochplan.cli import options
from pyomo_stochplan.cli.messages import saying, warn
from pyomo_stochplan.cli.problem_commands import POLICIES, chosen_policy, read_parameters, solve

if TYPE_CHECKING:
    import pandas as pd

_EXAMPLE = Path(__file__).with_name("example")
_OF_SOURCE = ("unit_cost", "lead_time", "usage", "setup_cost", "setup_time", "min_lot", "lot_multiple")
_OF_SELLING = ("price", "lost_sale_cost", "salvage_value", "min_inventory")
_OF_BACKTEST = ("lead_time", "usage", "unit_cost", "holding_cost")
_SAID_BY_A_PROBLEM = ("service", "target", "lead_time", "capacity", "unit_cost", "holding_cost", "items")
_FOR_A_PROBLEM = ("policy", "parameters", "gap", "time_limit")
_OF_OTHER_FAMILIES = ("xt", "refined-xt", "silver-meal", "cyclic")
_PLANNING_POLICIES = " ".join(["optimal", *(name for name in POLICIES if name not in _OF_OTHER_FAMILIES)])


def _take(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: arguments.pop(name) for name in names}


def _service(target: str, level: float, item: str | None = None) -> sp.FillRate | sp.NoStockout:
    try:
        return (sp.FillRate if target == "fill-rate" else sp.NoStockout)(level)
    except sp.InputError as error:
        raise sp.InputError(f"service of item {item!r}: {error}") from None


def _problem(
    demands: Mapping[str, sp.Demand],
    figures: pd.DataFrame,
    receipts: Mapping[str, Mapping[int, float]],
    periods: int,
    target: str,
    capacity: float | None,
    calendar: pd.PeriodIndex | None,
) -> sp.PlanningProblem:
    items = [
        sp.Item(
            name,
            demands[name],
            row["holding_cost"],
            _service(target, row["service"], name),
            initial_inventory=row["initial_inventory"],
            receipts=receipts.get(name, {}),
            **{field: row[field] for field in _OF_SELLING if not math.isnan(row.get(field, math.nan))},
        )
        for name, row in figures.to_dict("index").items()
    ]
    supply = {}
    for name in figures.columns.intersection(_OF_SOURCE):
        same = figures[name].nunique(dropna=False) == 1 and figures[name].notna().all()
        supply[name] = figures[name].iloc[0] if same else figures[name].dropna().to_dict()
    return sp.PlanningProblem(periods, items, [sp.Source("plant", capacity=capacity, **supply)], calendar=calendar)


@click.command(short_help="Plan production to a service level, from a demand history.")
@click.argument("history", type=options.INPUT)
@click.option("--periods", type=options.COUNT, default=12, help="The number of periods to plan.")
@options.supply_options
@click.option("--open-orders", type=options.INPUT, help="A list of item, due date and quantity; or the last plan.")
@click.option("--open-order-columns", nargs=3, metavar="DUE ITEM QUANTITY", help="The names of that list's columns.")
@options.output_options
@click.option("--save", type=options.OUTPUT, help="Save the fitted problem (.toml or .json), for solve and simulate.")
@options.solver_options
@options.reading_options
def plan(
    history: Path,
    periods: int,
    target: str,
    capacity: float | None,
    items: Path | None,
    season: int | None,
    open_orders: Path | None,
    open_order_columns: tuple[str, str, str] | None,
    out: Path | None,
    report: Path | None,
    save: Path | None,
    **rest: Any,
) -> None:
    """Fit each item's demand to HISTORY, and plan the periods that follow it.

    HISTORY is a CSV, TSV or Excel file with the items in columns or in rows, or a list of date, item and quantity.
    The options from --frequency on are for files that need them; an error says when.

    The table of --items has a column of item names and any of: opening_stock, service, holding_cost, unit_cost,
    lead_time, usage, setup_cost, setup_time, min_lot, lot_multiple, price, lost_sale_cost, salvage_value,
    min_inventory. Usual names such as On hand, MOQ and Pack size are understood.

    --out gets production.csv, inventory.csv and fit.csv; or, as a workbook, the plan by item and period first. Next
    period, give that production.csv or workbook as --open-orders: what was released and has not arrived counts.

    \b
    Example:
      stochplan plan sales.csv --periods 12 --service 0.95 --items stock.csv --out plan.xlsx
    """
    # One plan leaves little garbage, and looking for it among all that is imported takes a tenth of the time.
    click.get_current_context().with_resource(PauseGC())
    from pyomo_stochplan.cli.inputs import Inputs
    from pyomo_stochplan.cli.output import deliver, keep_inputs
    from pyomo_stochplan.files.history.earlier_plan import receipts_table

    if open_order_columns and open_orders is None:
        raise click.UsageError("--open-order-columns needs --open-orders.")
    if rest["column"] and items is None:
        raise click.UsageError("--column is about the table of --items. For the history, pass --columns.")
    solving = _take(rest, *options.SOLVING)
    defaults = _take(rest, "service", "holding_cost", "unit_cost", "lead_time") | {"initial_inventory": 0}
    files = [history, items, open_orders]
    keep_inputs([save, out], files)
    inputs = Inputs(history, rest)
    figures = inputs.figures(items, defaults)
    receipts = inputs.receipts(open_orders, periods, open_order_columns)
    with saying(inputs.notes) as heading:
        demands = sp.fit(inputs.history, periods, season=season)
        problem = _problem(demands, figures, receipts, periods, target, capacity, inputs.calendar(periods))
        if save is not None:
            save.parent.mkdir(parents=True, exist_ok=True)
            sp.save(problem, save)
        result = sp.solve(problem, **solving)
    heading += f"Period 1 of the plan is {inputs.first_period()}.\n\n"
    tables = {"production": result.production, "inventory": result.inventory, "fit": demands.table}
    # Next period's plan reads these beside production.csv, so a file from an earlier run must not stay as it is.
    if open_orders is not None or (out is not None and (out / "open_orders.csv").is_file()):
        tables["open_orders"] = receipts_table(problem)
    deliver(result, tables, out, report, files, heading)


def _refuse_given(context: click.Context, names: Sequence[str], reason: str) -> None:
    """Refuse the first of some options that the command line has."""
    given = [
        option.opts[0]
        for option in context.command.params
        if option.name in names and context.get_parameter_source(option.name) is click.core.ParameterSource.COMMANDLINE
    ]
    if given:
        raise click.UsageError(f"{given[0]} {reason}.")


def _own_problem(context: click.Context, path: Path, window: int | None) -> dict[str, Any]:
    """The arguments of `backtest` for a saved problem."""
    from pyomo_stochplan.control.backtest.of_problem import default_window
    from pyomo_stochplan.problems.chain import NetworkProblem

    name, parameters = context.params["policy"], context.params["parameters"]
    _refuse_given(context, _SAID_BY_A_PROBLEM, "conflicts with --problem, which has its own")
    if name != "rolling" or "window" in parameters:
        _refuse_given(context, ["window"], "applies only to --policy rolling, in place of --set window")
    if name not in ("rolling", "optimal", "dynamic"):
        _refuse_given(context, ["gap", "time_limit"], f"does not apply to --policy {name}")
    applying = ["max_megabytes"] if path.suffix.lower() in (".toml", ".json") else options.LOADING
    given = {key: context.params[key] for key in applying if context.params[key] is not None}
    problem = sp.load(path, columns=context.params["column"], **given)
    if not isinstance(problem, NetworkProblem):
        return {"problem": problem}  # `backtest` says what it needs
    if name == "rolling":
        parameters = {"window": window or default_window(problem)} | parameters
    solving = {option: context.params[option] for option in ("gap", "time_limit")}
    return {"problem": problem, "policy": chosen_policy(problem, name, parameters, solving, 0)}


@click.command(short_help="Check on a history whether the service level would have held.")
@click.argument("history", type=options.INPUT)
@click.option("--periods", type=options.COUNT, help="The number of last periods to score.  [default: a third]")
@click.option("--window", type=options.COUNT, help="Periods in each plan.  [default: lead time + 1; + 6 with capacity]")
@options.supply_options
@click.option("--problem", type=options.PROBLEM, help="A saved problem, in place of --service to --items.")
@options.choice("--policy", _PLANNING_POLICIES, "What decides for that problem.", "rolling")
@click.option(
    "--set", "parameters", multiple=True, metavar="NAME=VALUE", callback=read_parameters, help="Its parameter."
)
@click.option("--gap", type=options.AMOUNT, help="The relative gap at which each of its plans counts as optimal.")
@click.option("--time-limit", type=options.POSITIVE, help="Seconds for each of its plans.")
@options.output_options
@options.reading_options
@click.pass_context
def backtest(
    context: click.Context,
    /,
    history: Path,
    problem: Path | None,
    items: Path | None,
    out: Path | None,
    report: Path | None,
    **rest: Any,
) -> None:
    """Replay the end of HISTORY with a rolling plan that is refitted on the earlier periods alone.

    It reports promised against achieved service, with stock and cost, beside the textbook fit (independent normal
    demand). HISTORY is as for `plan`. From the table of --items it takes lead_time, usage, unit_cost and holding_cost.

    With --problem, that problem's sources, costs, targets and opening stock run through the history's last periods.
    --policy and --set are as for `simulate`.

    --out gets summary.csv, by_item.csv, by_period.csv and trace.csv; with --problem also costs.csv and orders.csv.

    \b
    Examples:
      stochplan backtest sales.csv --service 0.95 --lead-time 2 --out check
      stochplan backtest sales.csv --problem problem.toml --window 8
    """
    from pyomo_stochplan.cli.inputs import Inputs
    from pyomo_stochplan.cli.output import deliver, tables_of

    setting = _take(rest, "periods", "window", "capacity", "season")
    defaults = _take(rest, "holding_cost", "unit_cost", "lead_time") | {"usage": 1}
    service = _service(rest.pop("target"), rest.pop("service"))
    _take(rest, *_FOR_A_PROBLEM)
    if problem is None:
        _refuse_given(context, _FOR_A_PROBLEM, "needs --problem")
        _refuse_given(
            context, [] if items else ["column"], "needs --items or --problem. For the history, pass --columns"
        )
    else:
        setting |= _own_problem(context, problem, setting.pop("window"))
    inputs = Inputs(history, rest)
    if problem is None:
        figures = inputs.figures(items, defaults)
        # Today's stock has no bearing on the past, so that column is passed over in silence.
        if unused := [name for name in figures if name not in (*_OF_BACKTEST, "initial_inventory")]:
            warn(f"backtest does not use these columns of the table of items: {', '.join(unused)}")
        setting |= {"service": service} | {name: figures[name] for name in _OF_BACKTEST}
    with saying(inputs.notes) as heading:
        result = sp.backtest(inputs.history, **setting)
    tables = {name: table for name, table in tables_of(result).items() if len(table) and (problem or name != "costs")}
    deliver(result, tables, out, report, [history, items, problem], heading)


def _write_example_workbook(path: Path) -> None:
    """A sheet for each of the example's tables, as it would be typed. A workbook that was edited is never replaced."""
    import pandas as pd

    from pyomo_stochplan.problems.tables import TABLES
    from pyomo_stochplan.results.excel import write_workbook

    folder = _EXAMPLE / "plant"
    if path.exists():
        with contextlib.suppress(sp.InputError):
            if sp.load(path) == sp.load(folder):
                return
        raise sp.InputError(f"{path} is not the example's, and would be overwritten: choose another --out")
    tables = {name: pd.read_csv(file) for name in (*TABLES, "notes") if (file := folder / f"{name}.csv").exists()}
    for table in tables.values():
        if "period" in table:
            table["period"] = pd.PeriodIndex(table["period"], freq="M")
    write_workbook(tables, path, plain=True)


@click.command(short_help="Plan and backtest an example that ships with the package.")
@click.option("--out", type=options.FOLDER, default="demo-output", help="Write the example and its results there.")
@options.report_option
@click.pass_context
def demo(context: click.Context, out: Path, report: Path | None) -> None:
    """Plan a year for a made-up bicycle workshop, and check the method on its history.

    Then solve plant.xlsx, a workbook with forecasts, two sources and components.

    The example's files are copied to --out, as patterns for your own. Each command is shown before it runs.
    """
    out.mkdir(parents=True, exist_ok=True)
    _write_example_workbook(out / "plant.xlsx")
    history, items = out / "history.csv", out / "items.csv"
    for copy in (history, items):
        content = (_EXAMPLE / copy.name).read_bytes()
        if copy.exists() and copy.read_bytes() != content:
            raise sp.InputError(f"{copy} is not the example's, and would be overwritten: choose another --out")
        copy.write_bytes(content)
    shared = [str(history), "--service", "0.95", "--lead-time", "1", "--items", str(items)]
    extras = ["--save", str(out / "problem.toml"), *(["--report", str(report)] if report else [])]
    for command, arguments in (
        (plan, [*shared, "--periods", "12", "--capacity", "2600", "--out", str(out), *extras]),
        (backtest, [*shared, "--out", str(out / "backtest")]),
        (solve, [str(out / "plant.xlsx"), "--out", str(out / "plant-plan.xlsx")]),
    ):
        click.secho(f"\n$ stochplan {command.name} {shlex.join(arguments)}\n", bold=True)
        with command.make_context(command.name, arguments, parent=context) as inner:
            command.invoke(inner)
