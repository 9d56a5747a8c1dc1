import dataclasses
import itertools

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators, maybe, pick
from pyomo_stochplan.solving import contract_choice as contracting
from support import attempt, checks_at_least, model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
PLANT = single(0, 3, unit_cost=1)


def shop(demand=(0, 5, 5), **options):
    return sp.PlanningProblem(3, [sp.Item("x", demand, 2, **options)])


def pair(shipping, plant=PLANT, store=None, **options):
    return sp.SupplyChain({"plant": plant, "shop": store or shop()}, [sp.Lane("plant", "shop", shipping, **options)])


def changes(chain, orders):
    """By site and item, the cumulative change in stock that (site, item, source, period, quantity) rows make."""
    change = {(name, item.name): np.zeros(chain.periods) for name, site in chain.sites.items() for item in site.items}
    for name, site in chain.sites.items():
        for item in site.items:
            for period, quantity in [(1, item.initial_inventory), *item.receipts.items()]:
                change[name, item.name][period - 1] += quantity
    lanes = {(lane.destination, f"from {lane.origin}"): lane for lane in chain.lanes}
    for lane in chain.lanes:
        for period, quantity in lane.in_transit.get("a", {}).items():
            change[lane.destination, "a"][period - 1] += quantity
    for site, item, source, period, quantity in orders:
        lane = lanes.get((site, source))
        if quantity:
            change[site, item][period - 1 + (lane.shipping.lead_time if lane else item == "b")] += quantity
        if lane:
            change[lane.origin, item][period - 1] -= quantity
        elif item == "a":
            change[site, "b"][period - 1] -= 2 * quantity
    return {key: own.cumsum() for key, own in change.items()}


@given(generators)
def test_plans_conserve_goods(rng):
    chain = instances.chain(rng, integers=True)
    plan = sp.solve(chain, on_shortfall="minimize")
    shipped = [(r.destination, r.item, f"from {r.origin}", r.period, r.quantity) for r in plan.shipments.itertuples()]
    supply = changes(chain, [*plan.production[["site", "item", "source", "period", "quantity"]].values, *shipped])
    for key, rows in plan.inventory.groupby(["site", "item"]):
        assert rows.supply.to_numpy() == approx(supply[key], abs=1e-6)
        assert rows.supply.min() >= -1e-6
    parts = [*(site.expected_cost for site in plan.sites.values()), *(lane.costs.sum() for lane in plan.lanes.values())]
    assert plan.expected_cost == approx(sum(parts))


@settings(max_examples=20)
@given(generators)
def test_simulation_conserves_goods_and_never_ships_what_is_not_there(rng):
    chain = instances.chain(rng)
    policy = pick(
        rng, sp.RollingHorizon(6), sp.RollingHorizon(6, 2), sp.BaseStock(60), sp.solve(chain, on_shortfall="minimize")
    )
    traces = sp.simulate(chain, policy, 20, seed=0, traces=True).traces
    for path in (0, 19):
        orders, stock = (traces[name].query(f"path == {path}") for name in ("orders", "inventory"))
        supply = changes(chain, orders[["site", "item", "source", "period", "quantity"]].values)
        for (site, item), rows in stock.groupby(["site", "item"]):
            assert rows.inventory.to_numpy() == approx(supply[site, item] - rows.demand.cumsum().to_numpy(), abs=1e-6)
            before = np.append(
                next(i for i in chain.sites[site].items if i.name == item).initial_inventory, rows.inventory[:-1]
            )
            assert (rows.inventory + rows.demand >= np.minimum(before, 0) - 1e-6).all()


@checks_at_least(6)
@settings(max_examples=15)
@given(generators)
def test_with_known_demand_rolling_and_replaying_the_plan_cost_what_it_says(rng):
    problem = pick(rng, instances.chain(rng, integers=True, chance=0), instances.two_stage(rng, 4, chance=0))
    if plan := attempt(problem):
        for policy in (plan, sp.RollingHorizon(problem.periods)):
            for run in (sp.simulate(problem, policy, 1), sp.evaluate(problem, policy)):
                assert run.cost.mean * problem.periods == approx(plan.expected_cost, rel=1e-5)
    return plan is not None


def test_a_shipment_is_cut_when_demand_has_eaten_the_stock():
    depot = sp.PlanningProblem(3, [sp.Item("x", sp.Poisson(2), 0, sp.NoStockout(0.5), initial_inventory=20)])
    lanes = [sp.Lane("depot", name) for name in ("east", "west")]
    chain = sp.SupplyChain({"depot": depot, "east": shop([0, 8, 0]), "west": shop([0, 4, 0])}, lanes)
    result = sp.simulate(chain, sp.solve(chain), demand={("depot", "x"): [14, 0, 0]}, traces=True)
    assert result.traces["orders"].query("period == 2").quantity.tolist() == [4, 2]
    assert (3 * result.by_source.cut).tolist() == [4, 2]
    assert result.traces["inventory"].query("period == 3").inventory.tolist() == [0, -4, -2]


def test_a_lane_that_is_added_later_moves_the_targets_and_can_be_closed():
    m = pyo.ConcreteModel()
    m.plant = sp.PlanningBlock(problem=single(0, 3, setup_cost=1))
    m.shop = sp.PlanningBlock(problem=single([5, 5, 5], lead_time=2, unit_cost=9))
    m.cost = pyo.Objective(expr=m.plant.cost + m.shop.cost)
    assert sp.solve(m).objective == approx(135)
    m.lane = sp.LaneBlock(origin=m.plant, destination=m.shop, shipping=sp.Shipping(unit_cost=1, lead_time=1))
    m.cost.set_value(m.cost.expr + m.lane.cost)
    for _ in range(2):
        pyo.SolverFactory("highs").solve(m)
        assert pyo.value(m.cost) == approx(17)
        assert m.shop.solution().inventory.shortfall.tolist() == [5, 0, 0]
        assert m.lane.solution().shipments.quantity.tolist() == [10, 5]
        m.lane.deactivate()
        assert sp.solve(m).objective == approx(135)
        m.lane.activate()


def test_indexed_lanes_join_many_to_many_and_two_stage_blocks():
    stages = sp.TwoStageProblem([0, 0, 2], sp.Stage(unit_cost=9), sp.Stage(unit_cost=1, holding_cost=1), sp.Shipping())
    m = pyo.ConcreteModel()
    m.site = sp.PlanningBlock(["supplier", "east", "west"], problem={"supplier": PLANT, "east": shop(), "west": shop()})
    m.works = sp.TwoStageBlock(problem=stages)
    m.feed = sp.LaneBlock(origin=m.site["supplier"], destination=m.works, shipping=sp.Shipping(unit_cost=1))
    m.out = sp.LaneBlock(
        ["east", "west"], origin=m.works, destination=lambda m, name: m.site[name], shipping=sp.Shipping(4)
    )
    m.cost = pyo.Objective(expr=sum(b.cost for b in (*m.site.values(), m.works, m.feed, *m.out.values())))
    assert sp.solve(m).objective == approx(22 * 3 + 16)
    lanes = [
        sp.Lane("supplier", "works", sp.Shipping(unit_cost=1)),
        *(sp.Lane("works", to, sp.Shipping(4)) for to in ("east", "west")),
    ]
    chain = sp.SupplyChain({"supplier": PLANT, "works": stages, "east": shop(), "west": shop()}, lanes)
    plan = sp.solve(chain)
    assert plan.objective == approx(82) == 3 * sp.simulate(chain, plan, 1).cost.mean
    assert 3 * sp.simulate(chain, sp.RollingHorizon(3), 1).cost.mean == approx(82)


def test_items_share_trucks_and_tariffs():
    items = [sp.Item(name, [4, 0, 0]) for name in "ab"]
    sites = {
        "plant": sp.PlanningProblem(3, [sp.Item(name) for name in "ab"], [sp.Source("line")]),
        "shop": sp.PlanningProblem(3, items),
    }
    shipping = sp.Shipping(10, cost=sp.PiecewiseCost([5], [2, 1]), truck_size=8)
    assert sp.solve(sp.SupplyChain(sites, [sp.Lane("plant", "shop", shipping)])).objective == approx(10 + 10 + 3)


def test_spare_stock_is_pushed_to_where_it_is_cheap_to_hold():
    plant = single(0, 3, holding_cost=5, initial_inventory=100)
    assert sp.solve(pair(sp.Shipping(1), plant)).objective == approx(1 + 2 * (100 + 95 + 90))


def test_goods_in_transit_count():
    plan = sp.solve(pair(sp.Shipping(lead_time=2), in_transit={"x": {2: 7}}))
    assert plan.shipments.quantity.tolist() == [3]
    assert plan.inventory.shortfall.sum() == 0


def test_a_serial_bill_of_materials_against_nested_enumeration():
    demand, holding, setup = [23, 0, 18, 5], [0.8, 0.4, 0.1], [1, 9, 30]

    def best(need, level):
        if level == 3:
            return 0
        costs = []
        for mask in range(8):
            starts = [0, *(t for t in (1, 2, 3) if mask >> (t - 1) & 1), 4]
            lots = np.zeros(4)
            lots[starts[:-1]] = [sum(need[a:b]) for a, b in itertools.pairwise(starts)]
            costs.append(
                setup[level] * np.count_nonzero(lots)
                + holding[level] * (lots - need).cumsum().sum()
                + best(2 * lots, level + 1)
            )
        return min(costs)

    items = [
        sp.Item(name, demand if name == "a" else 0, h, components=parts)
        for name, h, parts in zip("abc", holding, ({"b": 2}, {"c": 2}, {}))
    ]
    problem = sp.PlanningProblem(4, items, [sp.Source("line", setup_cost=dict(zip("abc", setup)))])
    assert sp.solve(problem).objective == approx(best(np.array(demand), 0))


def test_networkx_round_trip():
    chain = instances.chain(np.random.default_rng(1))
    assert sp.SupplyChain.from_networkx(chain.to_networkx()) == chain
    with pytest.raises(sp.InputError, match="node 'a' has no 'problem'"):
        sp.SupplyChain.from_networkx(nx.DiGraph([("a", "b")]))


def test_infeasibility_names_the_site():
    with pytest.raises(
        sp.InfeasibleError, match=r"'x' at site 'shop' is 1 short in period 3.*from 'plant' to 'shop'"
    ) as caught:
        sp.solve(pair(sp.Shipping(capacity=3)))
    assert caught.value.shortfalls.site.tolist() == ["shop"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.SupplyChain({"plant": PLANT}, [sp.Lane("plant", "shop")]), "unknown site 'shop'"),
        (lambda: pair(sp.Shipping(), items=["y"]), "unknown item 'y'"),
        (lambda: pair(sp.Shipping(), single(0, 4)), "'shop' has 3 periods, but site 'plant' has 4"),
        (
            lambda: sp.SupplyChain({"plant": PLANT, "shop": shop()}, [sp.Lane("shop", "plant")]),
            "nothing can reach .* 'shop'",
        ),
        (lambda: pair(sp.Shipping(), store=sp.PlanningProblem(3, [sp.Item("y")])), "no item in common"),
        (lambda: pair(sp.Shipping([1, 2])), "from 'plant' to 'shop', fixed_cost of shipping has 2 values"),
        (lambda: sp.FixedCommitment(1, signing_cost=5), "needs a max_quantity"),
        (lambda: sp.FlexibleCommitment(1, 20), "from 0 to 1"),
        (lambda: sp.simulate(pair(sp.Shipping(contracts=[sp.FixedCommitment(1)])), sp.BaseStock(1)), "has no quantity"),
        (
            lambda: sp.simulate(pair(sp.Shipping(lead_time=1), single(0, 3, lead_time=1)), sp.RollingHorizon(2)),
            "summed along",
        ),
        (lambda: sp.ContractProblem(pair(sp.Shipping())), "no contract to choose"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()


@given(generators)
def test_a_flexibility_contract_is_a_commitment_plus_an_option(rng):
    price, band, size = rng.uniform(0.5, 3), rng.uniform(0, 1), rng.uniform(0, 15)
    spot = sp.Shipping(maybe(rng, 6, 0), rng.uniform(1, 4), maybe(rng, instances.tariff(rng)), truck_size=maybe(rng, 4))
    menus = (
        [sp.FlexibleCommitment(price, band, quantity=size)],
        [sp.FixedCommitment(price, quantity=(1 - band) * size), sp.CapacityOption(0, price, quantity=2 * band * size)],
    )
    store = shop(instances.known_demand(rng, 3))
    chains = [pair(dataclasses.replace(spot, contracts=menu), store=store) for menu in menus]
    flexible, split = map(sp.solve, chains)
    assert flexible.objective == approx(split.objective, rel=2e-6)
    assert 3 * sp.simulate(chains[1], flexible, 1).cost.mean == approx(flexible.objective, rel=2e-6)


def test_choosing_from_a_menu():
    menu = [
        sp.FixedCommitment(2, name="firm"),
        sp.FixedCommitment(1, max_quantity=3, signing_cost=2, periods=[3], name="late"),
    ]
    m = model_for(pair(sp.Shipping(unit_cost=5, contracts=menu), store=shop([4, 4, 9], max_inventory=0)))
    sp.solve(m)
    assert m.plan.solution().contracts[["contract", "cost"]].values.tolist() == [["firm", 24], ["late", 5]]


def test_a_plan_runs_with_the_contracts_that_it_signs():
    shipping = sp.Shipping(unit_cost=5, contracts=[sp.FixedCommitment(2), sp.CapacityOption(0.5, 3, max_quantity=2)])
    staged = sp.TwoStageProblem([4, 4, 9], sp.Stage(holding_cost=9), sp.Stage(holding_cost=9), shipping, 9)
    chain = pair(shipping, store=shop([4, 4, 9], max_inventory=0))
    for problem in (chain, staged, sp.SupplyChain({"works": staged})):
        plan = sp.solve(problem)
        assert plan.contracts.quantity.sum() > 0
        assert 3 * sp.simulate(problem, plan, 1).cost.mean == approx(plan.expected_cost)
    held = sp.solve(chain).chain
    assert 3 * sp.simulate(held, sp.RollingHorizon(3), 1).cost.mean == approx(sp.solve(chain).expected_cost)


def test_an_infeasible_scenario_is_named():
    shipping = sp.Shipping(capacity=5, contracts=[sp.FixedCommitment(2)])
    scenarios = {"shop": {"x": [[1, 1, 1], [9, 1, 1]]}}
    with pytest.raises(sp.InfeasibleError, match="at site 'scenario 2, shop' is 4 short in period 1"):
        sp.solve(sp.ContractProblem(pair(shipping, store=shop([1, 1, 1])), scenarios))


def test_contracts_over_scenarios_against_a_grid():
    demand = np.array([[2, 2, 2], [6, 6, 6], [16, 16, 16]])
    weights, menu = np.array([0.3, 0.5, 0.2]), [sp.FixedCommitment(2), sp.CapacityOption(0.5, 2.2)]
    store = shop(sp.Poisson(7), service=sp.NoStockout(0.9), max_inventory=0)
    choice = sp.solve(
        sp.ContractProblem(
            pair(sp.Shipping(unit_cost=6, contracts=menu), store=store), {"shop": {"x": demand}}, weights
        )
    )

    def cost(firm, option):
        beyond = np.maximum(demand - firm, 0)
        return weights @ (
            demand + 2 * firm + 0.5 * option + 2.2 * np.minimum(beyond, option) + 6 * np.maximum(beyond - option, 0)
        ).sum(axis=1)

    least, firm, option = min((cost(a, b), a, b) for a in range(17) for b in range(17))
    assert (choice.objective, choice.contracts.quantity.tolist()) == (approx(least), [firm, option])
    assert choice.contracts.mean_demand_quantity.tolist() == approx([6.8, 0])
    assert choice.value_of_stochastic_solution == approx(cost(6.8, 0) - least)
    assert [c.quantity for c in choice.chain.lanes[0].shipping.contracts] == [firm, option]
    assert weights @ [plan.objective for plan in choice.scenarios] == approx(least)


@checks_at_least(8)
@settings(max_examples=15)
@given(generators)
def test_the_tightest_big_ms_cut_off_no_optimum(rng):
    """A problem on its own gets the tightest limits, and a block in a model gets a hundred times as much room."""
    cycles = single(
        instances.random_demand(rng, 5),
        5,
        service=instances.target(rng),
        setup_cost=rng.uniform(5, 60),
        unit_cost=instances.profile(rng, 5, 0, 6),
        lead_time=pick(rng, 0, 1),
        initial_inventory=maybe(rng, 25, 0),
        strategy="static_dynamic",
    )
    solved = 0
    for problem in (instances.chain(rng, integers=True), cycles):
        tight, roomy = attempt(problem), attempt(model_for(problem))
        solved += tight is not None
        assert (tight.objective if tight else -1) == approx(roomy.objective if roomy else -1, rel=2e-6)
    return solved == 2


def test_a_choice_of_contracts_is_optimal_only_if_its_comparison_is(monkeypatch):
    solved, calls = contracting._solved, []

    def cut_short(*arguments):
        outcome, sizes = solved(*arguments)
        calls.append(1)
        record = dataclasses.replace(outcome.record, status="feasible") if len(calls) == 3 else outcome.record
        return dataclasses.replace(outcome, record=record), sizes

    chain = pair(sp.Shipping(unit_cost=5, contracts=[sp.FixedCommitment(2)]), store=shop([1, 1, 1]))
    problem = sp.ContractProblem(chain, {"shop": {"x": [[1, 1, 1], [9, 1, 1]]}})
    choice = sp.solve(problem)
    assert (choice.status, choice.scenarios[0].shadow_prices.empty) == ("optimal", True)
    monkeypatch.setattr(contracting, "_solved", cut_short)
    assert sp.solve(problem).status == "feasible"
