"""What operation reads from a window's solution: linear outputs, and the decisions that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import resting_value
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.linear_terms import read_terms, user_flows
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import BoundTerms
from pyomo_stochplan.results.plan import for_customers, tidy
from pyomo_stochplan.solving.general.big_m import watch
from pyomo_stochplan.solving.infeasible.elastic import Elastic


class WindowDecisions(NamedTuple):
    """What a window decides for the periods that are carried out. Tables begin with the period and end with the path.

    Attributes:
        orders: By route.
        kept: By stock, what is kept from customers; `None` for nothing.
        bound: The user's terms; `None` if there are none.
        planned: The decided part of each of their rows.
        short: Whether the window missed a target.
    """

    orders: Array
    kept: Array | None
    bound: BoundTerms | None
    planned: Array
    short: Array


class WindowOutputs:
    """The outputs of a window's program, in named groups.

    Args:
        system: The system.
        block: The window's block.
        elastic: Its program.
        step: The number of periods that are carried out.
        customized: Whether the user has edited the block.
        beyond_reach: The columns of the shortfalls that no order can prevent. They make no window short.

    Attributes:
        outputs: The matrix by output and column.
        bound: The user's terms; `None` if there are none.
        fed: By stock, whether the user's flows touch it anywhere in the window.
        carried_openings: The variable that holds each carried value at the window's start.
        steered: Whether the user has added to the cost directly.
    """

    def __init__(
        self,
        system: System,
        block: ProblemBlockData,
        elastic: Elastic,
        step: int,
        customized: bool,
        beyond_reach: Array,
    ) -> None:
        self._system, self._elastic, self._length = system, elastic, len(block.periods)
        self._step = min(step, self._length)
        self._groups: dict[str, tuple[sparse.csr_array, Array]] = {}
        parts = block.as_parts()
        self.carried_openings = [carried.opening for _, ledger in parts.ledgers for carried in ledger.carried]
        self.bound, self.steered = None, block.cost_is_steered()
        self.fed = np.zeros(len(system.stocks), dtype=bool)
        orders = [*(site.block.production for site in parts.sites), *(lane.block.flow for lane in parts.lanes)]
        by_route = [variable for component in orders for variable in component.values()]
        self._groups["orders"] = self._picks([v for k in range(self._step) for v in by_route[k :: self._length]])
        if customized:
            self.fed[[system.stock_index[stock] for stock in user_flows(parts)]] = True
            read = read_terms(parts, self._step, exact=bool(system.by_site("certain").all()))
            if read.terms.planned.size:
                picks, resting = self._picks(read.variables)
                self._groups["terms"] = read.matrix @ picks, read.matrix @ resting + read.terms.planned.ravel()
                self.bound = BoundTerms(read.terms, system)
        self._read_stocks(block)
        counted = np.setdiff1d(elastic.shortfalls, beyond_reach)
        self._groups["shortfall"] = self._widened(sparse.csr_array(np.isin(range(self._columns), counted)[None] * 1.0))
        watched = watch(elastic.compiled)
        self._groups["watched"], self._near = self._widened(watched.totals), watched.near
        matrices, constants = zip(*self._groups.values())
        self.outputs, self._constants = sparse.vstack(matrices, "csr"), np.concatenate(constants)[:, None]
        ends = np.cumsum([len(constant) for constant in constants]).tolist()
        self._rows = {
            name: slice(end - len(constant), end) for name, constant, end in zip(self._groups, constants, ends)
        }

    @property
    def _columns(self) -> int:
        return self._elastic.program.columns

    def _widened(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
        matrix.resize(matrix.shape[0], self._columns)
        return matrix, np.zeros(matrix.shape[0])

    def _picks(self, variables: Sequence[VarData | None]) -> tuple[sparse.csr_array, Array]:
        """A row for each variable, and the values of those that are no columns."""
        columns = self._elastic.compiled.columns(variables)
        rows = np.flatnonzero(columns >= 0)
        picks = sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), (len(columns), self._columns))
        return picks, np.array(
            [0.0 if column >= 0 or v is None else resting_value(v) for v, column in zip(variables, columns)]
        )

    def _read_stocks(self, block: ProblemBlockData) -> None:
        """Read the planned stock wherever some of it may be kept from customers.

        The user's own outflows cannot be cut, so what they take in the periods that are carried out is always kept.
        """
        sites, system = block.as_sites(), self._system
        total = np.vstack([site.data.demand.total for site in sites])
        drawn = np.concatenate([site.drawn() for site in sites])
        decides_sales = system.by_site("loses") & system.by_site("certain")
        self._selling = np.flatnonzero(decides_sales)
        self._keeping = np.flatnonzero(
            drawn & ~decides_sales & system.has_customers & (system.rations | (self.fed & (self._step > 1)))
        )
        self._horizon = np.where(system.rations, self._length, self._step)[self._keeping]
        stock, resting = self._cells(sites, "inventory", self._keeping, self._length)
        lost_so_far = self._cells(sites, "lost_so_far", self._keeping, self._length)[0]
        self._groups["supply"] = stock - lost_so_far, resting + total[self._keeping].ravel()
        self._groups["unsold"] = self._cells(sites, "inventory", self._selling, self._step)
        sold, resting = self._cells(sites, "sales", self._selling, self._step)
        self._groups["lost"] = -sold, np.diff(total, prepend=0)[self._selling, : self._step].ravel() - resting

    def _cells(self, sites: Sequence[Site], name: str, stocks: Array, length: int) -> tuple[sparse.csr_array, Array]:
        """Picks of a variable by item and period, for some stocks and the first periods. What is not there is zero."""
        cells: list[VarData | None] = []
        for site in sites if len(stocks) else ():
            ours = any(component.local_name == name for component in site.block.library_components)
            cells += site.cells(name) if ours else [None] * site.early.size
        return self._picks([cells[stock * self._length + t] for stock in stocks for t in range(length)])

    @property
    def terms_digest(self) -> bytes:
        """Equal for windows with equal outputs whose user's terms are equal too."""
        weights = {} if self.bound is None else self.bound.terms.weights
        return self._constants.tobytes() + b"".join(matrix.toarray().tobytes() for matrix in weights.values())

    @property
    def has_big_ms(self) -> bool:
        return bool(len(self._near))

    def _kept(self, groups: dict[str, Array], shifts: dict[int, Array]) -> Array | None:
        paths = groups["supply"].shape[1]
        supply = groups["supply"].reshape(len(self._keeping), self._length, paths).transpose(0, 2, 1)
        kept = np.zeros((self._step, len(self._system.stocks), paths))
        # Where a window turns known demand away, it keeps all that it does not sell.
        lost, unsold = (groups[name].reshape(len(self._selling), self._step, paths) for name in ("lost", "unsold"))
        turned_away = lost > self._system.slack[self._selling, None, None]
        kept[:, self._selling] = np.where(turned_away, tidy(unsold), 0).transpose(1, 0, 2)
        for stock, planned, horizon in zip(self._keeping.tolist(), supply, self._horizon):
            planned = (planned + shifts[stock].cumsum(axis=1) if stock in shifts else planned)[:, :horizon]
            kept[:, stock] = tidy(planned - for_customers(planned))[:, : self._step].T
        return kept if kept.any() else None

    def stretch(self, answers: Array, shifts: dict[int, Array]) -> WindowDecisions | None:
        """The decisions, from the outputs by path; `None` if on any path they come near a big M."""
        outputs = answers + self._constants
        groups, paths = {name: outputs[rows] for name, rows in self._rows.items()}, answers.shape[1]
        if (groups["watched"] > self._near[:, None]).any():
            return None
        return WindowDecisions(
            orders=tidy(np.maximum(groups["orders"], 0)).reshape(self._step, len(self._system.routes), paths),
            kept=self._kept(groups, shifts) if len(self._keeping) or len(self._selling) else None,
            bound=self.bound,
            planned=groups["terms"].reshape(self._step, -1, paths) if self.bound else np.zeros(0),
            short=groups["shortfall"][0] > self._elastic.error,
        )
