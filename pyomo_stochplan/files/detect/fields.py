"""Matching a table's columns to fields such as `holding_cost`, under the names that planners give them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import roles
from pyomo_stochplan.files.detect.units import TIME_UNITS, Heading
from pyomo_stochplan.files.detect.vocabulary import meaning, squeezed, without_unit, words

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
    "component": "(?:components?|child)(?:item|part|sku|material)?(?:no|number|id|code)?"
    "|komponente|composante?|componente",
    "period": "periode?|periodo|month|week|quarter|year|day|monat|woche|kw|mois|semaine|mes|semana",
    "date": "(?:due|delivery|arrival)?date|due|eta|datum|fecha",
}
"""For each field, the other names of its column, without case, accents, spaces and punctuation."""
_ANY_TIME = "|".join(spelt.removeprefix("d|") for spelt in TIME_UNITS.values()).replace(" ", "")
_OF_TIME = ("holding_cost", "backorder_cost", "lead_time")
"""The fields that depend on the length of a period."""
_SHARES = ("service", "fill_rate", "yield_rate")
"""The fields that may be written as percentages."""
_OF_GOODS = ("initial_inventory", "min_inventory", "max_inventory", "final_inventory", "min_lot", "lot_multiple")


def as_field_name(text: str) -> str:
    """A column's name, spelt as a field is: `Lead time (days)` is `lead_time`."""
    return "_".join(words(without_unit(text)))


def _time_units(name: str) -> list[str]:
    """The units of time in a name, such as that of `Lead time (days)` or `LEADTIMEDAYS`."""
    spaced, together = " ".join(words(name)), squeezed(name)
    return [
        unit
        for unit, spelt in TIME_UNITS.items()
        if re.search(rf"\b(?:{spelt})\b(?! achat| appro)", spaced)
        or re.search(rf"(?:time|zeit|lt)(?:in)?(?:{spelt})$", together)
    ]


def is_called(field: str, name: str) -> bool:
    """Whether a name is another for a field. `Stock (EUR)` and `Stock in weeks` are not the stock itself."""
    if field in _OF_GOODS and (roles.is_money(name) or _time_units(name)):
        return False
    before, after = "", "(?:per(?:unit|piece|order))?(?:(?:in)?(?:eur|usd|gbp|pct))?"
    if field in _OF_GOODS:
        before, after = f"{_QUANTITY}?", f"(?:(?:in)?{_QUANTITY})?"
    elif field in _OF_TIME:
        before, after = (
            "(?:daily|weekly|monthly|yearly|annual)?",
            f"{after}(?:(?:in|en|per|pro)?(?:{_ANY_TIME}|periods?))?",
        )
    pattern = f"{before}(?:{_ALSO_CALLED.get(field, squeezed(field))}){after}"
    return re.fullmatch(pattern, squeezed(without_unit(name))) is not None


def match_fields(table: Table, expected: Sequence[str], among: Iterable[int]) -> dict[str, int]:
    """The column, among some, of each expected field that the table has. A field's own name beats its other names."""
    spellings = {column: squeezed(without_unit(table.names[column])) for column in among}
    found = {}
    for field in expected:
        exact = {squeezed(field), "openingstock"} if field == "initial_inventory" else {squeezed(field)}
        columns = [column for column, spelling in spellings.items() if spelling in exact]
        columns = columns or [column for column in spellings if is_called(field, table.names[column])]
        if len(columns) > 1:
            table.head.fail(f"the columns {table.named(columns)} all stand for {field}: keep one, or rename the others")
        if columns:
            found[field] = columns[0]
    return dict(sorted(found.items(), key=lambda pair: pair[1]))


def headings_of(table: Table, fields: Iterable[str]) -> list[Heading]:
    """The headings of some fields, for `check_units`."""
    return [Heading(field, _with_unit(table, field), table.heading(field)) for field in fields]


def _with_unit(table: Table, field: str) -> str:
    name = table.names[table.fields[field]]
    return f"{name} ({unit})" if (unit := table.units.get(name, "").strip("()[]")) else name


def check_unit(table: Table, field: str, period: str | None) -> None:
    """Refuse a field whose column says that it is in another unit. `period` is a period's length, such as "month"."""
    head, name = table.heading(field), _with_unit(table, field)
    units = [unit for unit in _time_units(name) if unit != "hour" or field in _OF_TIME]  # capacity may be in hours
    if units and period not in (None, *units):
        head.fail(f"{head.at()} counts in {units[0]}s, but a period is a {period}: convert the column")
    if field not in _SHARES:
        if table.units.get(table.names[table.fields[field]], "").strip("()[]") == "%":
            head.refuse(True, f"is a percentage: give {field} as a plain amount")
        for part in (head, table.column(field).only_texts()):
            part.refuse(part.map(lambda cell: "%" in str(cell)), f"is a percentage: give {field} as a plain amount")


def counts_bulk(table: Table, field: str) -> bool:
    """Whether a column says that it counts goods in cases, kilograms or the like."""
    name = table.names[table.fields[field]]
    return field in _OF_GOODS and meaning(name[len(without_unit(name)) :]).has("bulk")


def as_field_values(table: Table, field: str, numbers: Array) -> Array:
    """The numbers of a field's column as that field takes them, with NaN for none."""
    if field in _SHARES and re.search("%|pct|percent", _with_unit(table, field).casefold()):
        return np.where(numbers > 1, numbers / 100, numbers)
    if field == "lot_multiple":  # ERP systems write 0 for none
        return np.where(numbers == 0, np.nan, numbers)
    return numbers
