"""What does a rule of my own cost when the plan is re-solved every week? A quarter of a million decisions say."""

import pyomo.environ as pyo

import pyomo_stochplan as sp

problem = sp.PlanningProblem(
    periods=104,
    items=[sp.Item("valve", sp.Normal(100, 25), holding_cost=0.4, service=sp.FillRate(0.99), initial_inventory=140)],
    sources=[sp.Source("plant", unit_cost=4, capacity=110, lead_time=1), sp.Source("partner", unit_cost=6)],
)


def partner_needs_steady_work(block):
    block.steady = pyo.Constraint(block.periods, rule=lambda b, t: b.production["valve", "partner", t] >= 10)


policies = {
    "free": sp.RollingHorizon(window=8),
    "partner gets 10 a week": sp.RollingHorizon(window=8, customize=partner_needs_steady_work),
    "re-planned monthly": sp.RollingHorizon(window=8, step=4),
}
print(sp.compare(problem, policies, paths=1000, warmup=8, seed=0).round(3).to_string())
