"""The verb `report`: a result as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path

import matplotlib.style
import pandas as pd

from pyomo_stochplan._checks import label
from pyomo_stochplan._paths import write_atomically
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.reporting.canvas import Chart, figure_of
from pyomo_stochplan.reporting.html_tables import table_html, tables
from pyomo_stochplan.reporting.views import VIEWS, views_in
from pyomo_stochplan.results.base import Printable, figure, lines_of
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.verbs.plot import charts_of, views

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"]}
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1f2933;background:#fff;max-width:62rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.5rem;margin:0 0 .6rem;overflow-wrap:anywhere}
h2{font-size:1.1rem;margin:2rem 0 .4rem;padding-top:.8rem;border-top:1px solid #e4e7eb;break-after:avoid}
header p{margin:.15rem 0;overflow-wrap:anywhere}
figure{margin:0;overflow-x:auto;break-inside:avoid}
svg{display:block;width:100%;min-width:40rem;height:auto;stroke-linejoin:round}
svg text{font-family:'DejaVu Sans',Verdana,Arial,sans-serif}
summary{cursor:pointer;font-weight:600;margin:.9rem 0 .4rem}
small{font-weight:400;color:#616e7c;margin-left:.4rem}
.scroll{max-height:32rem;overflow:auto}
table{border-collapse:collapse;font-size:.87rem;font-variant-numeric:tabular-nums}
th,td{padding:.2rem .65rem;text-align:right;white-space:nowrap;border-bottom:1px solid #eef0f3}
thead th{position:sticky;top:0;background:#eef0f3}
tbody th,.k{text-align:left}
tbody th{font-weight:400;white-space:normal;width:max-content;min-width:6rem;max-width:20rem;overflow-wrap:break-word}
tbody tr:hover{background:#f5f8fc}
@media print{.scroll{max-height:none;overflow:visible}svg{min-width:0}}
"""


def _shortened(match: re.Match[str]) -> str:
    """A tag of a drawing, with coordinates to a hundredth of a point, and without what the page's style says."""
    tag = re.sub(r' transform="rotate\(-0 [^"]*"|; font-family: [^;"]*', "", match[0])
    return re.sub(r' (?:d|x|y)="[^"]*"', lambda value: re.sub(r"(\.\d\d)\d+| (?=\n)", r"\1", value[0]), tag)


def _section(chart: Chart) -> str:
    """A chart as inline SVG, whose labels are text that the browser sets in its own fonts."""
    image = io.StringIO()
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure_of([chart], titled=False).savefig(image, format="svg", dpi=150, metadata=blank)
    drawing = re.sub(r'<g id="[^"]*"', "<g", image.getvalue().partition("<svg")[2])  # every chart has the same ids
    drawing = re.sub(r"<(?:path|use|text) [^>]*>", _shortened, re.sub(r">\n +<", "><", drawing))
    title = escape(chart.title)
    return f'<h2>{title}</h2>\n<figure><svg role="img" aria-label="{title}"{drawing}</figure>'


def _heading(result: object) -> list[str]:
    if isinstance(result, Plan) and result.expected_cost < 0:  # its objective is a negative cost
        return [f"A plan with an expected profit of {figure(-result.expected_cost)}", *lines_of(result)]
    if isinstance(result, Printable):
        return lines_of(result)
    if isinstance(result, pd.DataFrame):
        return [f"Comparison of {len(result):,} {'policies' if len(result) > 1 else 'policy'} on the same demand"]
    return [repr(result)]


def report(
    result: object, path: str | os.PathLike[str], *, title: str | None = None, levels: Sequence[float] | None = None
) -> Path:
    """Write a result's headline figures, pictures and tables as one self-contained HTML page.

    Args:
        result: Anything that `plot` draws.
        path: The file to write, ending in `.html` or `.htm`. An existing file is replaced in one step.
        title: The page's heading.
        levels: For a plan, the service levels at which to solve its problem again, for a picture of cost against
            service level. Without them the plan is not solved again.

    Returns:
        The path.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r:.60}")
    target = Path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the name of a report must end in .html or .htm, which {target.name!r} does not")
    headings = [] if title is None else [label(title, "title")]
    kinds = [kind for kind in views(result) if kind != "tradeoff" or levels is not None]
    if views_in(VIEWS, result) is None:
        from pyomo_stochplan.verbs.family_views import needs_options  # it loads numba

        kinds = [kind for kind in kinds if not needs_options(result, kind)]
    sections = [_section(chart) for chart in charts_of(result, kinds, {"levels": levels})]
    if listed := [table_html(caption, table) for caption, table in tables(result).items() if table.size]:
        sections += ["<h2>Tables</h2>", *listed]
    heading, *facts = map(escape, [*headings, *_heading(result)])
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{heading}</title><style>{_STYLE}</style></head><body>",
        f"<header><h1>{heading}</h1>{''.join(f'<p>{fact}</p>' for fact in facts)}</header><main>",
        *sections,
        "</main></body></html>\n",
    ]
    write_atomically(target, "\n".join(page).encode("utf-8", "replace"))
    return target
