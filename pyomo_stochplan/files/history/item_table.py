"""Reading a table of figures by item, such as opening stock and costs, under the names that planners give them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan.files.cells.numbers import read_numbers
from pyomo_stochplan.files.cells.sheet import Sheet, Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.totals import totals_among
from pyomo_stochplan.files.detect.vocabulary import meaning, squeezed, without_unit, words
from pyomo_stochplan.files.history.arrangement import key_labels
from pyomo_stochplan.files.history.cleaning import labelled_lines
from pyomo_stochplan.files.wording import warn

_QUANTITY = "(?:qty|quantity|units|pcs)"
_ALSO_CALLED = {
    "initial_inventory": "(?:opening|initial|starting|beginning|current|physical|actual|unrestricted)?"
    "(?:stock|inventory|(?:stock|inventory)?onhand(?:stock|inventory|balance)?|instock)(?:level)?|soh|qoh"
    "|openingbalance|unrestricted(?:use)?|(?:lager|anfangs|ist|aktueller)?bestand|stock(?:initial|actuel|inicial)"
    "|enstock|existencias?|inventario(?:inicial)?|giacenza|estoque(?:inicial|atual)?|(?:begin)?voorraad",
    "service": "(?:target)?service(?:level)?(?:target)?|sl|csl|servicegrad|lieferbereitschaft(?:sgrad)?"
    "|(?:taux|niveau)deservice|nivelde(?:servicio|servico)|livellodiservizio|servicegraad",
    "holding_cost": "(?:unit|inventory)?(?:holding|carrying|storage)costs?|holding|lager(?:haltungs)?kosten"
    "|coutde(?:stockage|possession)|cost[eo]de(?:almacenamiento|mantenimiento)",
    "unit_cost": "(?:unit|standard|std|purchase|production|variable|item)?costs?|(?:purchase|cost|buy|buying)price"
    "|st(?:u|ue)ckkosten|einkaufspreis|einstandspreis|herstellkosten|coutunitaire|prixdachat|c[ou]st[eo]unitario"
    "|kostprijs|inkoopprijs",
    "lead_time": "(?:supplier|vendor|purchase|production|replenishment)?leadtimes?|lt|(?:planned)?deliverytime"
    "|(?:plan)?lieferzeit|wiederbeschaffungszeit|wbz|delai(?:delivraison|dappro(?:visionnement)?)?"
    "|(?:plazo|tiempo|prazo)deentrega|tempodiconsegna|levertijd",
    "usage": "capacity(?:usage|use)|kapazit(?:a|ae)tsbedarf",
    "setup_cost": "(?:setup|changeover|ordering|fixedorder(?:ing)?|order)costs?|r(?:u|ue)stkosten|bestellkosten"
    "|coutde(?:lancement|commande)|cost[eo]de(?:pedido|preparacion)",
    "setup_time": "(?:setup|changeover)time|r(?:u|ue)stzeit|tempsdereglage|tiempodepreparacion",
    "min_lot": "moq|min(?:imum)?(?:order|lot|batch|purchase|buy)(?:size)?"
    "|mindest(?:bestellmenge|menge|abnahme|losgr(?:o|oe)sse)|(?:quantite|qte)min(?:imum|imale)?(?:decommande)?"
    "|minimumdecommande|(?:pedido|lote|lotto|ordine)minimo|cantidadminima|minimaleafname",
    "lot_multiple": f"(?:pack|case|box|carton)(?:size|{_QUANTITY})|casepack|pack"
    f"|{_QUANTITY}(?:per)?(?:pack|case|box|carton)"
    "|(?:order|lot|batch|pack)?multiples?(?:of)?|rounding(?:value)?|orderincrement|spq|vpe|verpackungseinheit"
    "|gebinde(?:gr(?:o|oe)sse)?|packungsgr(?:o|oe)sse|rundungswert|conditionnement|colisage|multiplo|unidadesporcaja"
    "|verpakkingseenheid",
    "price": "(?:unit|selling|sales?|list|retail)?prices?|(?:verkaufs)?preis|prixdevente|preciodeventa|verkoopprijs",
    "lost_sale_cost": "lostsales?(?:costs?|penalty)|costof(?:a)?lostsales?",
    "backorder_cost": "(?:backorder|backlog)(?:ing)?(?:costs?|penalty)",
    "salvage_value": "salvage(?:value|price)?|(?:residual|scrap)value|restwert",
    "min_inventory": "min(?:imum)?inventory",  # a "minimum stock" is as often a reorder point
    "max_inventory": "max(?:imum)?inventory",
    "final_inventory": "(?:final|closing|ending|end)(?:stock|inventory)|endbestand",
    "capacity": "(?:regular|available)?capacity|kapazit(?:a|ae)t|capacite|capacidad",
    "mean": f"(?:mean|expected|average|avg)?demand|mean|forecast|{_QUANTITY}|bedarf|nachfrage|menge|demand[ae]",
    "sd": "(?:demand)?(?:sd|std|stdev|stddev|standarddeviation|sigma)|standardabweichung|ecarttype",
    "quantity": f"(?:open)?{_QUANTITY}(?:per(?:unit|item)?)?|menge|quantite|cantidad",
    "source": "sources?|supplier|vendor|plant|line|machine|lieferant|werk|fournisseur|proveedor",
    "component": "components?|child|komponente|composant|componente",
    "period": "periode?|periodo|month|week|quarter|year|day|monat|woche|kw|mois|semaine|mes|semana",
    "date": "(?:due|delivery|arrival)?date|due|eta|datum|fecha",
}
"""For each figure, the other names of its column, without case, accents, spaces and punctuation."""
_TIME_UNITS = {
    "hour": "hrs?|hours?|stunden",
    "day": "d|days?|daily|tagen?|jours?|dias?|giorni|dagen",
    "week": "wks?|weeks?|weekly|wochen?|semaines?|semanas?|settimane|weken",
    "month": "mths?|months?|monthly|monat(?:en?)?|mois|mes(?:es)?|mesi|maanden",
    "quarter": "quarters?|quarterly",
    "year": "yrs?|years?|yearly|annum|annual|p a|jahr",
}
_ANY_TIME = "|".join(spelt.removeprefix("d|") for spelt in _TIME_UNITS.values()).replace(" ", "")
_OF_TIME = ("holding_cost", "backorder_cost", "lead_time")
"""The figures that depend on the length of a period."""
_OF_GOODS = ("initial_inventory", "min_inventory", "max_inventory", "final_inventory", "min_lot", "lot_multiple")


class ItemTable(NamedTuple):
    """A table of figures by item.

    Attributes:
        figures: Floats by item, with NaN for a blank.
        columns: For each figure, the name of its column in the file.
    """

    figures: pd.DataFrame
    columns: dict[str, str]


def _plain_name(text: str) -> str:
    return "_".join(words(without_unit(text)))


def _time_units(name: str) -> list[str]:
    """The units of time in a name, such as that of `Lead time (days)` or `LEADTIMEDAYS`."""
    spaced, together = " ".join(words(name)), squeezed(name)
    return [
        unit
        for unit, spelt in _TIME_UNITS.items()
        if re.search(rf"\b(?:{spelt})\b(?! achat| appro)", spaced)
        or re.search(rf"(?:time|zeit|lt)(?:in)?(?:{spelt})$", together)
    ]


def is_called(figure: str, name: str) -> bool:
    """Whether a name is another for a figure. `Stock (EUR)` and `Stock in weeks` are not the stock itself."""
    if figure in _OF_GOODS and (roles.is_money(name) or _time_units(name)):
        return False
    before, after = "", "(?:per(?:unit|piece|order))?(?:(?:in)?(?:eur|usd|gbp|pct))?"
    if figure in _OF_GOODS:
        before, after = f"{_QUANTITY}?", f"(?:(?:in)?{_QUANTITY})?"
    elif figure in _OF_TIME:
        before, after = (
            "(?:daily|weekly|monthly|yearly|annual)?",
            f"{after}(?:(?:in|en|per|pro)?(?:{_ANY_TIME}|periods?))?",
        )
    pattern = f"{before}(?:{_ALSO_CALLED.get(figure, squeezed(figure))}){after}"
    return re.fullmatch(pattern, squeezed(without_unit(name))) is not None


def match_columns(table: Table, expected: Sequence[str]) -> dict[str, int]:
    """The column of each expected figure that the table has. A figure's very name beats the others that it goes by."""
    spellings = [squeezed(without_unit(name)) for name in table.names]
    found = {}
    for figure in expected:
        exact = {squeezed(figure), "openingstock"} if figure == "initial_inventory" else {squeezed(figure)}
        columns = [column for column, spelling in enumerate(spellings) if spelling in exact]
        columns = columns or [column for column, name in enumerate(table.names) if is_called(figure, name)]
        if len(columns) > 1:
            table.head.fail(
                f"the columns {table.named(columns)} all stand for {figure}: keep one, or rename the others"
            )
        if columns:
            found[figure] = columns[0]
    return dict(sorted(found.items(), key=lambda pair: pair[1]))


def item_key(table: Table, among: Sequence[int], key: Sequence[str]) -> list[int]:
    """The columns that name the items: those of the history's `key` if the table has them, or else the likeliest."""
    same = [column for name in key if (column := headers.spelt_like(table, name)) is not None]
    if key and len(same) == len(key):
        return same
    named = roles.strongest({column: roles.for_item(table.names[column]) for column in among}, Evidence.WEAK)
    named.sort(key=lambda column: meaning(table.names[column]).has("name"))
    is_text = headers.text_columns(table.body)
    return (named or [column for column in among if is_text[column]] or list(among))[:1]


def _report_unknown(table: Table, unknown: list[int], found: Mapping[str, int], expected: Sequence[str]) -> None:
    """A near miss is an error, and any other column is left out with a warning."""
    head, lacking = table.head, [figure for figure in expected if figure not in found]
    if "initial_inventory" in lacking:
        lacking.append("opening_stock")
    for column in unknown:
        name = table.names[column]
        nearest = difflib.get_close_matches(_plain_name(name), lacking, 1, 0.8)
        if nearest and not meaning(name).plain:
            head.refuse(head.columns == head.columns[column], f"is not a known column; did you mean {nearest[0]!r}?")
    if not found:
        head.fail(f"none of the columns {table.names} is one of {list(expected)}")
    if unknown:
        message = f"{head.name}: left out the columns {table.named(unknown)}; known are {list(expected)}"
        if any(re.search("onorder|openorder|openpo|intransit|incoming", squeezed(n)) for n in table.named(unknown)):
            message += ". Open orders need their due dates, in a file of their own"
        warn(message)


def check_unit(figure: str, head: Sheet, cells: Sheet, period: str | None) -> None:
    """Figures are taken as they stand, so refuse those that say that they are in another unit."""
    name = head.texts()[0]
    units = [unit for unit in _time_units(name) if unit != "hour" or figure in _OF_TIME]  # capacity may be in hours
    if units and period not in (None, *units):
        head.fail(f"{head.at(np.ones(1, bool))} counts in {units[0]}s, but a period is a {period}: convert the column")
    if figure in _OF_GOODS and meaning(name[len(without_unit(name)) :]).has("bulk"):
        warn(f"{head.name}: {name!r} is taken as it stands, so it must be in the units of the history")
    if figure != "service":
        for part in (head, cells):
            part.refuse(part.map(lambda cell: "%" in str(cell)), f"is a percentage: give {figure} as a plain amount")


def read_item_table(
    sheet: Sheet,
    expected: Sequence[str],
    *,
    key: Sequence[str] = (),
    period: str | None = None,
    decimal: str | None = None,
    markers: Mapping[str, float | None] | None = None,
) -> ItemTable:
    """Read a table with a column of item names and named columns of numbers.

    Args:
        sheet: The cells.
        expected: The figures that are of use, by the names of their fields.
        key: The columns that named the items in the history.
        period: The length of a period, such as `"month"`, if it is known.
        decimal: As for `read_history`.
        markers: As for `read_history`.
    """
    table = headers.find_table(sheet)
    found = match_columns(table, expected)
    free = [column for column in range(len(table.names)) if column not in found.values()]
    if not (items := item_key(table, free, key)):
        table.head.fail("no column names the items")
    headers.refuse_unnamed(table, items)
    _report_unknown(table, [column for column in free if column not in items and table.names[column]], found, expected)
    for figure, column in found.items():
        check_unit(figure, table.head.part(columns=[column]), table.column(column), period)
    values = read_numbers(table.body.part(columns=list(found.values())), decimal, markers, percent=True)
    labels = key_labels(table.body.part(columns=items))
    keep = ~totals_among(labels, values)
    labels, values = labels.part(keep), values[keep]
    keep = labelled_lines(None, labels, values)
    labels, values = labels.part(keep), values[keep]
    index = pd.Index(labels.texts(), name="item")
    labels.refuse(index.duplicated(), "repeats an earlier item")
    figures = pd.DataFrame(values, index, list(found))
    if "service" in found and re.search("%|pct|percent", table.names[found["service"]].casefold()):
        figures["service"] = figures["service"].mask(figures["service"] > 1, figures["service"] / 100)
    if "lot_multiple" in found:  # ERP systems write 0 for none
        figures["lot_multiple"] = figures["lot_multiple"].replace(0, np.nan)
    return ItemTable(figures, {figure: table.names[column] for figure, column in found.items()})
