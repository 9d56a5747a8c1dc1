"""How often fitted quantiles cover the demand that followed, and at what loss, beside two baselines.

    python benchmarks/calibration.py [HISTORY ...] [--spans 1 3] [--levels 0.9 0.95 0.99] [--alone]
    python benchmarks/calibration.py [HISTORY ...] --backtest

Without files it runs on synthetic histories. Every period of a history's last third is forecast from the periods
before it. Quantiles are rounded up. The loss is the mean pinball loss, in units of demand. With --backtest, a
rolling plan with a lead time of 2 is replayed instead, for a fill rate and for no stock-out.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import pyomo_stochplan as sp
from histories import KINDS, synthetic
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.demand.fitting.error_scores import span_totals

WEIGHT, RECENT = 0.2, 24


def fitted(past, spans, levels):
    """Our quantiles. Like the baselines', they have the shape (levels, items, spans)."""
    periods = max(spans)
    batch = DemandBatch(list(sp.fit(past, periods).values()), periods)
    quantiles = [batch.quantile(np.full((past.shape[1], periods), level)) for level in levels]
    return np.array(quantiles)[..., np.array(spans) - 1]


def fitted_alone(past, spans, levels):
    """Our quantiles, when no item can learn from another."""
    return np.concatenate([fitted(past[[name]], spans, levels) for name in past], axis=1)


def textbook(past, spans, levels):
    """Independent normal demand with the history's mean and standard deviation."""
    mean, sd = past.mean().to_numpy()[:, None], past.std().fillna(0).to_numpy()[:, None]
    return mean * spans + ndtri(levels)[:, None, None] * sd * np.sqrt(spans)


def smoothing(scaling):
    """Simple exponential smoothing, plus the pooled quantile of each span's latest scaled errors."""

    def quantiles(past, spans, levels):
        values = past.to_numpy()
        level = past.ewm(alpha=WEIGHT, adjust=False, ignore_na=True).mean().to_numpy()
        columns = []
        for span in spans:
            totals = span_totals(values, span)[1:-span]
            errors = (totals - span * level[:-span])[-RECENT:]
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # items without recent demand
                scale = np.nan_to_num(scaling(values, level, errors))
            scaled = errors[:, scale > 0] / scale[scale > 0]
            pooled = np.nanquantile(scaled, levels) if np.isfinite(scaled).any() else np.zeros(len(levels))
            columns.append(span * level[-1] + pooled[:, None] * scale)
        return np.stack(columns, axis=-1)

    return quantiles


# There is more than one way to scale an error. Each row of the table shows the way that has the lowest loss in it.
SMOOTHING = {
    "rms error": smoothing(lambda values, level, errors: np.sqrt(np.nanmean(errors**2, axis=0))),
    "absolute error": smoothing(lambda values, level, errors: np.nanmean(np.abs(errors), axis=0)),
    "sd of errors": smoothing(lambda values, level, errors: np.nanstd(errors, axis=0)),
    "sd of history": smoothing(lambda values, level, errors: np.nanstd(values, axis=0)),
    "root of level": smoothing(lambda values, level, errors: np.sqrt(level[-1] + 1)),
}


def measure(history, spans=(1, 3), levels=(0.9, 0.95, 0.99), ours=fitted, step=1):
    """Coverage and loss by span and level, with a pair of columns for each of fit, smoothing and textbook."""
    methods = {"fit": ours, "textbook": textbook, **SMOOTHING}
    spans, levels = np.array(spans), np.array(levels)
    covered, loss = np.zeros((2, len(methods), len(levels), len(spans)))
    cases = np.zeros(len(spans))
    for origin in range(len(history) - len(history) // 3, len(history), step):
        past = history.iloc[:origin].dropna(axis=1, how="all")
        coming = history[past.columns].to_numpy()[origin : origin + spans.max()]
        coming = np.vstack([coming, np.full((spans.max(), past.shape[1]), np.nan)])
        actual = coming.cumsum(axis=0)[spans - 1].T
        cases += np.isfinite(actual).sum(axis=0)
        for row, method in enumerate(methods.values()):
            short = actual - np.ceil(np.maximum(method(past, spans, levels), 0) - 1e-9)
            covered[row] += (short <= 0).sum(axis=1)
            loss[row] += np.nansum(short * (levels[:, None, None] - (short < 0)), axis=1)
    rows = {}
    for column, span in enumerate(spans):
        for place, level in enumerate(levels):
            shares, losses = (sums[:, place, column] / max(cases[column], 1) for sums in (covered, loss))
            picks = {"fit": 0, "smoothing": 2 + losses[2:].argmin(), "textbook": 1}
            if cases[column]:
                rows[span, level] = {f"{name} coverage": shares[row] for name, row in picks.items()}
                rows[span, level] |= {f"{name} loss": losses[row] for name, row in picks.items()}
    return pd.DataFrame.from_dict(rows, orient="index")


def show(title, table):
    """Print the rows of a Markdown table."""
    for (span, level), row in table.iterrows():
        cells = [f"{value:.1%}" if "coverage" in name else f"{float(f'{value:.4g}'):,g}" for name, value in row.items()]
        print(f"| {title} | {span} | {level:.0%} | {' | '.join(cells)} |", flush=True)


def show_backtests(histories):
    """Print the service and the stock of each history's backtests, as a Markdown table."""
    print("| history | target | predicted | achieved | fill rate | on hand | textbook: achieved | on hand |")
    print("|---|---|---|---|---|---|---|---|")
    for name, history in histories.items():
        for target in (sp.FillRate(0.98), sp.NoStockout(0.95)):
            summary = sp.backtest(history, target, lead_time=2).summary
            ours, normal = summary.loc["fit"], summary.loc["textbook"]
            cells = [f"{share:.1%}" for share in (ours.predicted, ours.achieved, ours.fill_rate)]
            cells += [f"{ours.on_hand:,.0f}", f"{normal.achieved:.1%}", f"{normal.on_hand:,.0f}"]
            print(f"| {name} | `{type(target).__name__}({target.level})` | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, metavar="HISTORY")
    parser.add_argument("--spans", nargs="+", type=int, default=[1, 3])
    parser.add_argument("--levels", nargs="+", type=float, default=[0.9, 0.95, 0.99])
    parser.add_argument("--alone", action="store_true", help="fit each item in a call of its own")
    parser.add_argument("--backtest", action="store_true", help="measure the service and stock of a rolling plan")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.ServiceWarning)  # every origin would name the same wild figures
    histories = {path.stem: sp.read_history(path) for path in arguments.files}
    ours, items = (fitted_alone, 40) if arguments.alone else (fitted, 200)
    histories = histories or {kind: synthetic(kind, items=items) for kind in KINDS}
    if arguments.backtest:
        show_backtests(histories)
        return
    print("| history | span | level | covered: fit | smoothing | textbook | loss: fit | smoothing | textbook |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name, history in histories.items():
        show(name, measure(history, arguments.spans, arguments.levels, ours))


if __name__ == "__main__":
    main()
