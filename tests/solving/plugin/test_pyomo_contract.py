"""The plug-in behaves as Pyomo's own solvers do, and the Pyomo internals that we lean on are as we think."""

import inspect
import io
import logging
import pickle
import tomllib

import pyomo.environ as pyo
import pytest
from packaging.requirements import Requirement
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from pyomo.version import version as pyomo_version
from pytest import approx

import pyomo_stochplan as sp
from hard_models import market_split
from pyomo_stochplan.engine.backends import highs
from support import ROOT, model_for, single

LOTS = single([90, 120, 80, 70], holding_cost=2, setup_cost=500)
LENIENT = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}


def solve(model, **config):
    return SolverFactory("stochplan").solve(model, **config)


def small_lp(sense=pyo.minimize):
    """Each kind of row and bound is tight, and the duals are unique."""
    m = pyo.ConcreteModel()
    m.x, m.unused = pyo.Var(range(6)), pyo.Var(initialize=1)
    m.x[4].setlb(2e9), m.x[5].setub(7)
    m.equal = pyo.Constraint(expr=2 * m.x[0] + m.x[4] == 3)
    m.above = pyo.Constraint(expr=1e-6 * m.x[1] >= 4)
    m.below = pyo.Constraint(expr=m.x[2] + 1 <= 5)
    m.between = pyo.Constraint(expr=(1, 4 * m.x[3], 6))
    m.cost = pyo.Objective(expr=int(sense) * pyo.sum_product([1, 2, -3, 4, 5, -6], m.x, index=range(6)), sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_and_reduced_costs_are_those_of_pyomos_highs(sense):
    m = small_lp(sense)
    ours, theirs = solve(m).solution_loader, SolverFactory("highs").solve(m).solution_loader
    assert ours.get_duals() == approx(theirs.get_duals())
    assert [ours.get_reduced_costs()[x] for x in m.x.values()] == approx(
        [theirs.get_reduced_costs()[x] for x in m.x.values()]
    )
    assert list(ours.get_duals([m.above])) == [m.above]
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ours.load_import_suffixes()
    assert (m.dual[m.above], m.rc[m.x[5]]) == approx((int(sense) * 2e6, int(sense) * -6))


def test_a_specialised_plan_has_duals_too():
    m = model_for(single([10, 30], unit_cost=2, capacity=25))
    results = solve(m)
    assert results.extra_info.method == "dp"
    assert results.solution_loader.get_duals()[m.plan.within_capacity["plant", 2]] == approx(-1)


def test_stale_flags():
    m = small_lp()
    solve(m)
    assert (m.x[0].stale, m.unused.stale) == (False, True)
    results = solve(m, load_solutions=False)
    assert m.x[0].stale
    results.solution_loader.load_vars([m.x[1]])
    assert (m.x[0].stale, m.x[1].stale) == (True, False)
    results.solution_loader.load_solution()
    assert (m.x[0].stale, m.unused.stale) == (False, True)


def test_values_that_are_read_are_those_that_are_loaded():
    stages = sp.TwoStageProblem([5, 0, 7], sp.Stage(12, 1, 1), sp.Stage(10, 1, 3), sp.Shipping([40, 0, 0]), 2)
    loader = solve(model_for(stages), method="milp").solution_loader
    assert all(variable.value == value for variable, value in loader.get_vars().items())


@pytest.mark.parametrize(("solver", "word"), [("highs", "Solving report"), ("scip", "SCIP Status")])
def test_tee_takes_streams_and_loggers(capfd, caplog, solver, word):
    stream = io.StringIO()
    with caplog.at_level(logging.INFO, "planner"):
        results = solve(model_for(LOTS), method="milp", solver=solver, tee=[stream, logging.getLogger("planner")])
    assert all(word in text for text in (stream.getvalue(), caplog.text, results.solver_log))
    assert capfd.readouterr().out == ""
    solve(model_for(LOTS), method="milp", solver=solver, tee=True)
    assert capfd.readouterr().out.count("stochplan: convergenceCriteriaSatisfied") == 1


def test_timing(capsys):
    timer = HierarchicalTimer()
    assert solve(small_lp(), timer=timer).timing_info.timer is timer
    assert timer.get_num_calls("optimize") == 1
    pyo.SolverFactory("stochplan").solve(small_lp(), report_timing=True)
    assert "load solution" in capsys.readouterr().out


@pytest.mark.parametrize("money", [1e-6, 1e9])
def test_abs_gap_is_in_the_models_own_money(money):
    m = market_split()
    m.cost.set_value(money * m.cost.expr)
    results = solve(m, abs_gap=300 * money, time_limit=60)
    assert results.solution_status == SolutionStatus.optimal
    assert 0 < results.incumbent_objective - results.objective_bound <= 300 * money


def test_threads_may_change_between_solves(monkeypatch):
    run, seen = highs.run_interruptibly, []
    monkeypatch.setattr(
        highs, "run_interruptibly", lambda *a: seen.append(a[0].__self__.getOptions().threads) or run(*a)
    )
    for threads in (1, 2, 1):
        assert solve(model_for(LOTS), method="milp", threads=threads).incumbent_objective == approx(1380)
        assert seen[-1] == threads
    with pytest.raises(sp.UnsupportedError, match="threads"):
        solve(small_lp(), solver="scip", threads=2)


def test_limits_have_their_termination_conditions():
    assert solve(market_split(), time_limit=0, **LENIENT).termination_condition == TerminationCondition.maxTimeLimit
    few_nodes = {"solver_options": {"mip_max_nodes": 5}}
    results = solve(market_split(), **few_nodes, **LENIENT)
    assert results.termination_condition == TerminationCondition.iterationLimit
    assert results.solution_status == SolutionStatus.feasible
    with pytest.raises(util.NoOptimalSolutionError):
        solve(market_split(), **few_nodes)


def test_failures_are_pyomos_errors_and_ours():
    m = model_for(single([10, 50], capacity=20))
    with pytest.raises(util.NoOptimalSolutionError) as caught:
        solve(m)
    assert pickle.loads(pickle.dumps(caught.value)).shortfalls.shortfall.tolist() == [20]
    with pytest.raises(util.NoFeasibleSolutionError):
        pyo.SolverFactory("stochplan").solve(m)
    loader = solve(m, **LENIENT).solution_loader
    for read, error in (
        (loader.load_vars, util.NoSolutionError),
        (loader.get_duals, util.NoDualsError),
        (loader.get_reduced_costs, util.NoReducedCostsError),
    ):
        with pytest.raises(error):
            read()
    unbounded = small_lp()
    unbounded.below.deactivate()
    assert solve(unbounded, **LENIENT).termination_condition == TerminationCondition.unbounded


def test_the_installed_pyomo_is_in_the_declared_range():
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    versions = next(requirement.specifier for requirement in declared if requirement.name == "pyomo")
    assert versions.contains(pyomo_version, prereleases=True)


def test_pyomo_has_no_setting_or_loader_method_that_the_plugin_does_not_know():
    assert set(BranchAndBoundConfig()) == {
        *("tee", "load_solutions", "raise_exception_on_nonoptimal_result", "timer", "threads", "time_limit"),
        *("solver_options", "rel_gap", "abs_gap", "working_dir", "symbolic_solver_labels"),
    }
    methods = {name for name, _ in inspect.getmembers(SolutionLoader, inspect.isfunction) if name[0] != "_"}
    assert methods == {
        *("solution", "get_solution_ids", "get_number_of_solutions", "load_solution", "load_vars", "get_vars"),
        *("get_duals", "get_reduced_costs", "load_import_suffixes"),
    }


def test_the_standard_form_is_as_it_is_read():
    def compiled(model):
        return LinearStandardFormCompiler().write(model, format=StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM)

    m = small_lp(pyo.maximize)
    m.x[5].fix(7)
    form = compiled(m)
    assert [variable.index() for variable in form.columns] == [0, 1, 2, 3, 4]
    assert (form.c.toarray().tolist(), list(form.c_offset)) == ([[1, 2, -3, 4, 5]], [-42])
    assert [row[0].name for row in form.rows] == ["equal", "above", "below", "between"]
    assert [row[1].name == "LOWER" for row in form.rows] == [False, True, False, False]
    assert list(form.rhs) == [3, 4, 4, 6]
    assert [form.rhs_range[row] for row in (0, 2, 3)] == [0, float("inf"), 5]
    assert form.A.toarray()[1].tolist() == [0, 1e-6, 0, 0, 0]
    m.unused.fix(9)
    m.below.set_value(m.unused <= 5)
    with pytest.raises(InfeasibleConstraintException):
        compiled(m)
    m.below.set_value(m.x[0] ** 2 <= 1)
    with pytest.raises(ValueError, match="nonlinear"):
        compiled(m)
