"""What the name of a column says, however it is spelt: `Qty ordered`, `QUANTITYORDERED` or `Bestellmenge`.

A name is cut into words, words that were run together are parted, and each word is looked up in one small dictionary of
several languages. Readers then ask about meanings, and never about spellings.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from pyomo_stochplan.files.cells.sheet import without_accents

_WORDS = {
    "quantity": "quantity quantities qty qtys qnty quant units pcs pieces eaches demand menge anzahl stuck stueck stk "
    "stuckzahl stueckzahl bedarf nachfrage quantite quantites qte unites cantidad cant unidades uds piezas demanda "
    "quantita qta pezzi quantidade qtd qtde aantal stuks hoeveelheid antal ilosc mnozstvi miktar adet fkimg kwmeng "
    "lfimg количество кол 数量 数 销量 수량",
    "moved": "sold shipped ordered delivered invoiced billed issued issues consumed used picked dispatched usage "
    "consumption shipments deliveries volume absatz verbrauch geliefert verkauft bestellt vendu vendus vendue vendues "
    "livre livree commandee consommation vendido vendidos vendida vendidas consumo venduta venduti verkocht afzet",
    "bulk": "boxes cases cartons pallets bottles kg kgs kilos tons tonnes lbs litres liters kartons colis cajas",
    "sales": "sales sale orders verkauf verkaufe vente ventes venta ventas vendita vendite venda vendas verkoop "
    "продажи 販売 销售 판매",
    "amount": "amount amt value val",
    "count": "count cnt",
    "money": "revenue revenues turnover income profit margin cogs gmv spend subtotal umsatz erlos erloes betrag wert "
    "montant chiffre ca valeur importe ingresos monto importo fatturato valor valore receita bedrag omzet wartosc "
    "netwr dmbtr сумма выручка 金额 金額 売上 금액",
    "price": "price prices cost costs msrp rrp discount tax vat freight markdown preis kosten rabatt mwst prix cout "
    "remise tva precio coste costo descuento iva prezzo sconto preco custo prijs cena netpr цена 单价 単価 단가",
    "currency": "eur euro euros usd gbp chf jpy cad aud dollars currency wahrung devise moneda",
    "stock": "stock stocks inventory hand soh qoh balance available bestand lager existencias giacenza estoque "
    "voorraad остаток 库存 在庫",
    "driver": "onsale promo promos promotion promotions holiday holidays temperature temp weather "
    "cpi unemployment customers visitors footfall traffic advertising marketing aktion feiertag promocion",
    "figure": "return returns returned cancel cancelled canceled forecast forecasts fcst budget target plan planned "
    "weight moq eoq min minimum max maximum lead safety reorder rop size multiple rate percent pct avg average ytd "
    "growth share rank abc backorder backordered scrap rejected free retoure retouren storno prognose gewicht mindest "
    "retour retours poids prevision devolucion devoluciones peso",
    "open": "open outstanding remaining pending offen offene rest restant restante reste pendiente residua",
    "received": "received recd erhalten recu recue recibida recibido",
    "item": "item items product products prod part parts article articles art material mat series model artikel "
    "produkt teil teile produit producto articulo articolo prodotto produto artigo towar товар товара номенклатура "
    "商品 产品 物料 品目 품목 상품",
    "sku": "sku skus ean upc gtin asin isbn plu barcode matnr pn sachnummer артикул 品番",
    "code": "code codes cd id no nr nbr num number ref reference key nummer nmbr numero n codigo cod codice referencia "
    "kod код номер 编码 编号 コード 番号 코드",
    "name": "name description desc descr title text bezeichnung beschreibung nom libelle designation nombre "
    "descripcion descrizione nome descricao naam omschrijving nazwa наименование 名称 名",
    "document": "order invoice document doc transaction txn trans receipt ticket voucher entry record row index batch "
    "lot serial po so delivery shipment billing posting position pos beleg auftrag rechnung bestell bestellung liefer "
    "lieferung lieferschein buchung faktura charge commande facture livraison pedido factura albaran entrega documento "
    "ordine fattura consegna nota factuur vbeln posnr mblnr заказ заказа документ 订单 伝票",
    "line": "line ligne linea riga zeile",
    "party": "customer cust client buyer supplier vendor rep salesperson seller employee user account party contact "
    "phone postal zip kunde kunden lieferant fournisseur cliente proveedor fornitore klant kunnr клиент 客户",
    "place": "store shop branch outlet site location loc warehouse whse depot dc plant region country state city "
    "market online territory channel dept department org filiale werk standort land magasin entrepot pays tienda "
    "almacen sucursal negozio magazzino loja winkel werks магазин склад 门店 店舗",
    "group": "category group family class type brand segment colour color gruppe kategorie typ famille categorie "
    "categoria familia grupo tipo gruppo groep",
    "status": "status statut etat estado stato situacao статус 状态",
    "remark": "note notes remark remarks comment comments bemerkung kommentar",
    "unit": "unit uom measure each einheit einzel unite unitaire unidad unitario meins",
    "pack": "pack box case carton pallet",
    "per": "per pro par por",
    "date": "date dates dt ds datum fecha data time timestamp datetime budat fkdat erdat дата 日期 日付 날짜 일자",
    "due": "due eta expected arrival arrives promised confirmed scheduled termin fallig faellig prevue prevista "
    "echeance llegada eindt",
    "period": "period periode periodo",
    "day": "day tag jour dia giorno dag",
    "week": "week wk kw cw woche kalenderwoche semaine semana settimana vecka uge uke tydzien неделя 周 週",
    "month": "month mth monat mois mes mese maand месяц 月",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "year": "year yr jahr annee ano anno jaar год 年",
    "fiscal": "fiscal financial fy",
    "filler": "of in on is the at by de du des del di da d la total net gross netto brutto ht ttc actual actuals "
    "daily weekly monthly quarterly yearly annual calendar iso start starting end ending unique base ext extended "
    "gesamt affaires ship во",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_SIGNS = dict.fromkeys("$€£¥₹", "currency") | {"%": "figure", "#": "code", "№": "code", "/": "per"}
_LONGEST_NAME = 200
_LONGEST_WORD = max(map(len, _MEANINGS))
_COMPOUND = re.compile(
    "(qty|quantity|item|sku|artikel)(.+)|(.+?)(quantity|qty|price|revenue|amount|sales|number|code|status|menge|anzahl|aantal|datum"
    "|termin|nummer|preis|prijs|betrag|umsatz|bestand|数量|日期)"
)
"""Words that settle the meaning of a compound, whatever the rest of it is."""
_COUNTS = re.compile(r"(?:number|num|no|nr)[. _]*of|(?:nombre|nb)[. _]*d[e']", re.IGNORECASE)

_TOTALS = "totals?|sum|average|mean|summe|gesamt|gesamtsumme|totaal|totale|suma|somme|итого|合計|合计|합계"
_TOTAL = f"(?:grand |sub ?)?(?:{_TOTALS})"
_ANY_TOTAL = re.compile(_TOTALS)

CALENDAR = frozenset({"date", "period", "day", "week", "month", "quarter", "year"})


class Name(NamedTuple):
    """What the name of a column means.

    Attributes:
        meanings: Those of its known words and signs.
        last: The meaning of its last word, which in English is what the name is about; empty if that is unknown.
        plain: Whether every word is known. Such a name describes a column, and is unlikely to be an item's.
    """

    meanings: frozenset[str]
    last: str
    plain: bool

    def has(self, *meanings: str) -> bool:
        """Whether the name has any of the meanings."""
        return not self.meanings.isdisjoint(meanings)

    def only(self, *meanings: str) -> bool:
        """Whether the name is plain, and says nothing beyond these meanings."""
        return self.plain and bool(self.meanings) and self.meanings <= {*meanings}


def words(text: str) -> list[str]:
    """The words and numbers of a name, in small letters and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", without_accents(text[:_LONGEST_NAME]))
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def without_unit(text: str) -> str:
    """A name without the unit in brackets at its end."""
    return re.sub(r"(?<=[\w.]) ?[(\[].*[)\]]$", "", text[:_LONGEST_NAME])


def squeezed(text: str) -> str:
    """A name without its case, accents, spaces and punctuation, for comparing spellings."""
    return "".join(words(text))


def _parted(word: str) -> list[str]:
    """The fewest known words that make up a word, as in `orderlinenumber`; or else the word itself."""
    if word in _MEANINGS:
        return [word]
    best: dict[int, list[str]] = {0: []}
    for start in range(len(word)):
        if start not in best:
            continue
        for end in range(start + 1, min(start + _LONGEST_WORD, len(word)) + 1):
            part = word[start:end]
            if part not in _MEANINGS or (len(part) == 1 and part.isascii()):
                continue
            joined = len(part) > 4 and word[end : end + 1] == "s"  # as in Auftrag-s-nummer
            for reached in (end, end + 1) if joined else (end,):
                if reached not in best or len(best[start]) + 1 < len(best[reached]):
                    best[reached] = [*best[start], part]
    parts = best.get(len(word), [])
    if len(parts) > 1 and (max(map(len, parts)) > 2 or not word.isascii()):
        return parts
    compound = _COMPOUND.fullmatch(word)
    return list(filter(None, compound.groups())) if compound else [word]


@lru_cache(maxsize=2**16)
def meaning(text: str) -> Name:
    """What the name of a column means."""
    found = [_MEANINGS.get(part, "") for word in words(text) for part in _parted(word)]
    if _COUNTS.match(text):
        found[0] = "count"
    signs = {_SIGNS[sign] for sign in _SIGNS.keys() & set(text)}
    telling = [name for name in found if name != "filler"]
    return Name(frozenset({*telling, *signs} - {""}), telling[-1] if telling else "", bool(found) and all(found))


def _label(cell: str | float) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(str(cell)))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def mentions_total(cell: str | float) -> bool:
    """Whether a label starts or ends with a word for a total."""
    if not _ANY_TOTAL.search(str(cell).casefold()):
        return False
    return re.search(rf"^{_TOTAL}\b|\b{_TOTAL}$", _label(cell)) is not None


def is_total(cell: str | float) -> bool:
    """Whether a label is a word for a total and no more."""
    return mentions_total(cell) and re.fullmatch(rf"{_TOTAL}|sub ?total .*", _label(cell)) is not None


def loosely(name: object) -> str:
    """A name without regard to its letter case and its spaces."""
    return " ".join(str(name).split()).casefold()
