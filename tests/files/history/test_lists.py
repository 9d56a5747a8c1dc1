"""Lists as ERP systems export them: which columns are read, and which lines."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_stochplan as sp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHLY = {"frequency": "month", "absent": "zero"}
LINES = [
    "10107,{date},1,S10,Acme,30,95.70,2871.00",
    "10107,{date},2,S12,Acme,4,10.50,42.00",
    "10121,{later},1,S10,Birk,34,81.35,2765.90",
]
HEADERS = [
    "Order number,Order date,Line number,Product code,Customer name,Quantity ordered,Price each,Sales",
    "Invoice no,Invoice date,Line,Stock code,Customer,Quantity,Unit price,Amount",
    "Document no,Posting date,Line no,Item no,Customer no,Invoiced quantity,Unit price,Sales amount",
    "Order ID,Date,Row ID,Product ID,Customer ID,Units sold,Sale price,Gross sales",
    "Transaction ID,Transaction date,ID,SKU,Buyer,Qty,Price,Total",
    "Sales order,Ship date,Line,Part number,Account,Shipped,Price,Sales",
    "Sales document,Billing date,Item,Material number,Sold to party,Billed quantity,Net price,Net value",
    "SO number,Date,Pos,Article,Client,Pcs,Cost,Revenue",
    "Order,Date,Line,Product,Customer,Unit sales,Price,Sales value",
    "Belegnummer,Belegdatum,Position,Artikelnummer,Kunde,Menge,Einzelpreis,Umsatz",
    "Rechnungsnr,Rechnungsdatum,Pos,Art Nr,Kundenname,Verkaufsmenge,Preis,Nettobetrag",
    "N° facture,Date facture,Ligne,Code article,Client,Qté vendue,Prix unitaire,Montant HT",
    "Nº pedido,Fecha,Línea,Código de producto,Cliente,Cantidad,Precio,Importe",
    "Numero ordine,Data,Riga,Codice articolo,Cliente,Quantità,Prezzo,Importo",
    "Nota,Data,Pos,Produto,Cliente,Qtde,Preço,Valor",
    "Factuurnummer,Factuurdatum,Pos,Artikelcode,Klant,Aantal,Prijs,Bedrag",
    "VBELN,FKDAT,POSNR,MATNR,KUNNR,FKIMG,NETPR,NETWR",
    "Документ,Дата,№,Артикул,Клиент,Количество,Цена,Сумма",
    "订单编号,日期,序号,商品编码,客户,销售数量,单价,金额",
]
STYLES = {
    "as it is": lambda name: name,
    "run together": lambda name: name.upper().replace(" ", ""),
    "small and run together": lambda name: name.lower().replace(" ", ""),
    "camel": lambda name: name.title().replace(" ", ""),
    "snake": lambda name: name.lower().replace(" ", "_"),
    "dots": lambda name: name.replace(" ", ". ") + ".",
}


def pasted(error, place=0):
    """The value of `columns` that an error offers."""
    return ast.literal_eval(re.findall(r"columns=(\((?:[^()]|\([^()]*\))*\))", str(error.value))[place])


@pytest.mark.parametrize("header", HEADERS)
def test_a_quantity_beats_money_and_a_product_beats_a_document(figures, header):
    generator = np.random.default_rng(0)
    for number, style in enumerate(STYLES.values()):
        dates = {"date": "2024-01-03", "later": "2024-02-27"} if number % 2 else {"date": 20240103, "later": 20240227}
        rows = [[style(name) for name in header.split(",")], *(line.format(**dates).split(",") for line in LINES)]
        text = "|".join(map(",".join, np.array(rows)[:, generator.permutation(8)]))
        assert figures(text, **MONTHLY) == {"S10": [30, 34], "S12": [4, 0]}, text


def test_units_beside_money(figures):
    text = "ORDERNUMBER,QUANTITYORDERED,SALES,ORDERDATE,PRODUCTCODE|10107,30,2871,1/24/2003 0:00,S10_1678"
    assert figures(text + "|10121,34,2765.9,2/27/2003 0:00,S10_1678", **MONTHLY) == {"S10_1678": [30, 34]}


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Sales,Kolli,Price", "19,2,9.5", "28.5,3,9.5"),
        ("Sales,Boxes", "19,2", "28,3"),
        ("Sales,Amount", "$19,2", "$28,3"),
        ("Sales (EUR),Sales (units)", "19,2", "28,3"),
        ("Onsale,Sales", "0,2", "1,3"),
        ("Sales,Number of items", "19,2", "28,3"),
        ("Sales,Item count", "19,2", "28,3"),
        ("XTNDPRCE,QTYSHP", "19,2", "28,3"),
        ("Pack qty,Qty", "12,2", "12,3"),
        ("Qty ordered,Qty shipped", "2,2", "3,3"),
    ],
)
def test_other_evidence_for_the_quantity(figures, header, first, second):
    assert figures(f"date,item,{header}|2024-01,a,{first}|2024-02,a,{second}") == {"a": [2, 3]}


@pytest.mark.parametrize(
    ("text", "candidates", "expected"),
    [
        ("date,sku,Qty ordered,Qty shipped|2024-01,a,5,4", ["Qty ordered", "Qty shipped"], {"a": [5]}),
        ("date,sku,Sales,Zorks|2024-01,a,19.5,4", ["Sales", "Zorks"], {"a": [4]}),
        ("date,sku,Sales,Amount|2024-01,a,4,19", ["Sales", "Amount"], {"a": [4]}),
        ("date,sku,Zone,Revenue|2024-01,a,4,19", ["Zone", "Revenue"], {"a": [4]}),
        ("date,sku,Price,Sales|2024-01,a,9.5,19", ["Sales"], {"a": [19]}),
        ("date,Item,Material,Qty|2024-01,10,a,1|2024-01,20,a,2", ["Item", "Material"], {"a": [3]}),
        ("date,Item no,Material,Qty|2024-01,10,a,1|2024-01,20,a,2", ["Item no", "Material"], {"a": [3]}),
        ("ID,date,Thing,Qty|501,2024-01,a,1|502,2024-01,a,2", ["ID", "Thing"], {"a": [3]}),
        ("Num,date,Product/Service,Qty|51,2024-01,a,1|52,2024-01,a,2", ["Num", "Product/Service"], {"a": [3]}),
        ("Order no,date,Qty|SO1,2024-01,1|SO2,2024-01,2", ["Order no"], {"Qty": [3]}),
        ("id,date,Qty|1,2024-01,1|2,2024-01,2|3,2024-01,4", ["id"], {"Qty": [7]}),
        ("Customer,date,Qty|Ames,2024-01,1|Birk,2024-01,2", ["Customer"], {"Qty": [3]}),
        ("date,Qty|2024-01,1|2024-01,2", ["Qty"], {"Qty": [3]}),
        ("Year,Month,Customer,Qty|2024,1,Ames,1|2024,1,Birk,2", ["Customer"], {"Qty": [3]}),
        ("Order date,Ship date,sku,qty|2024-01-03,2024-01-05,a,5", ["Order date", "Ship date"], {"a": [5]}),
    ],
)
def test_without_strong_evidence_the_error_lists_the_candidates_and_the_option(figures, text, candidates, expected):
    with pytest.raises(sp.InputError) as error:
        figures(text, frequency="month")
    assert all(repr(name) in str(error.value) for name in candidates)
    assert figures(text, frequency="month", columns=pasted(error)) == expected


def test_a_list_without_a_known_column_of_dates_is_not_read_sideways(figures):
    assert figures("when,sku,qty|1,a,5|1,b,6|2,a,7|2,b,8") == {"a": [5, 7], "b": [6, 8]}
    with pytest.raises(sp.InputError, match=r"none of .* seems to hold dates"):
        figures("when,sku,qty|spring,a,5|summer,a,7")


def test_money_alone_is_read_with_a_warning(figures):
    with pytest.warns(UserWarning, match="'Revenue' seems to hold money"):
        assert figures("date,sku,Revenue|2024-01,a,19") == {"a": [19]}


def test_an_item_in_several_units_is_pointed_out(figures):
    with pytest.warns(UserWarning, match="item 'a' has 'EA', 'BOX' under 'Unit of measure'"):
        figures("date,item,qty,Unit of measure|2024-01,b,1,KG|2024-01,a,5,EA|2024-01,a,2,BOX")
    assert figures("date,item,qty,UoM|2024-01,b,1,KG|2024-01,a,5,EA|2024-01,a,2,ea") == {"b": [1], "a": [7]}


def test_no_item_column(figures):
    text = "customer,date,units,amount|1,2024-01-03,2,24|2,2024-01-03,1,12|3,2024-02-02,4,48"
    with pytest.raises(sp.InputError, match=r"columns=\('date', None, 'units'\)"):
        figures(text, frequency="month")
    assert figures(text, frequency="month", columns=("date", None, "units")) == {"units": [3, 4]}


STORES = "date,store,item,units|2024-01,N,bolt,1|2024-01,S,bolt,10|2024-02,N,bolt,2|2024-02,S,bolt,20"


@pytest.mark.parametrize("key", [("store", "item"), ["STORE", " Item"], "store+item"])
def test_a_key_of_several_columns(figures, key):
    text = STORES + "|2024-02,S,Total,22"
    with pytest.warns(UserWarning, match="not the sum"):
        assert figures(text, columns=("date", key, "units")) == {"N / bolt": [1, 2], "S / bolt": [10, 20]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("date", "item")}, "three names"),
        ({"columns": "abc"}, "three names"),
        ({"columns": (None, "item", "units")}, "three names"),
        ({"columns": ("date", ("item", "item"), "units")}, "no column twice"),
        ({"columns": ("date", ("shop", "item"), "units")}, "unknown column 'shop'; the columns are 'date', 'store'"),
        ({"where": "store"}, "where must be a dict"),
        ({"where": {"stoer": "N"}}, "did you mean 'store'"),
        ({"where": {"store": "W"}}, "no line has 'W' under 'store'; the values there are 'N', 'S'"),
        ({"where": {"store": []}}, "empty list"),
        ({"where": {"store": "N", "units": 10}}, "no line meets all"),
        ({"sign": 0}, "sign must be"),
        ({"sign": -1}, "no quantity is negative"),
    ],
)
def test_bad_options(figures, options, message):
    with pytest.raises(sp.InputError, match=message):
        figures(STORES, **options)


@pytest.mark.parametrize("blank", ["", " ", "NULL", "#N/A", "00.00.0000", "0000-00-00", "9999-12-31", "NaT", "TBD"])
def test_one_line_without_a_date(figures, blank):
    text = f"Date,Product,Quantity|2024-01-04,bolt,5|{blank},bolt,7|2024-02-06,bolt,3"
    with pytest.warns(UserWarning, match=r"1 line without a date, with a total quantity of 7 \(line 3\)") as caught:
        assert figures(text, frequency="month") == {"bolt": [5, 3]}
    assert len(caught) == 1


def test_lines_without_a_date_or_an_item_share_one_warning(figures):
    lines = "|2024-01,bolt,1" * 30 + "|,bolt,1000.5" * 4 + "|2024-01,,2" * 3
    with pytest.warns(UserWarning) as caught:
        assert figures("Date,Product,Quantity" + lines) == {"bolt": [30]}
    assert [str(warning.message) for warning in caught] == [
        "sales.csv: left out 7 lines without a date or an item, with a total quantity of 4,008 "
        "(lines 32, 33, 34, 35, 36 and 2 more)"
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,item,qty|2024-01,a,5|2024-02,a,3|,a,8", {"a": [5, 3]}),
        ("date,item,qty|2024-01,a,5|2024-02,a,3|2024-02,,8", {"a": [5, 3]}),
        ("month,a|2024-01,5|,8|2024-03,3", {"a": [5, -1, 3]}),
        ("item,2024-01,2024-02|a,5,3|,7,1|b,1,1", {"a": [5, 3], "b": [1, 1]}),
    ],
)
def test_an_unlabelled_line_is_reported_in_any_layout_and_even_if_it_equals_a_sum(figures, text, expected):
    with pytest.warns(UserWarning, match="1 line without .* quantity of 8"):
        assert figures(text) == expected


def test_many_lines_without_an_item_are_refused(figures):
    with pytest.raises(sp.InputError, match=r"3 lines without an item.*too many"):
        figures("item,month,qty|a,2024-01,1|,2024-02,2|,2024-03,7|,2024-04,5")


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Status", "Shipped", "Cancelled"),
        ("ORDERSTATUS", "complete", "CANCELED"),
        ("State", "done", "cancel"),
        ("Line status", "Closed", "Cancelled by customer"),
        ("Belegstatus", "Geliefert", "Storniert"),
        ("État", "Livrée", "Annulée"),
        ("Estado", "Enviado", "Cancelado"),
        ("Type", "Sale", "Void"),
        ("Version", "Actual", "Forecast"),
        ("Cancelled", "N", "Y"),
        ("is_cancelled", "0", "1"),
        ("Storno", "", "X"),
    ],
)
def test_cancelled_lines(figures, name, good, bad):
    text = f"Date,Item,Qty,{name}|2024-01-04,bolt,5,{good}|2024-01-29,bolt,90,{bad}"
    with pytest.warns(UserWarning, match=r"in 1 line, with a quantity of 90, first at line 3.*where=") as caught:
        assert figures(text, frequency="month") == {"bolt": [95]}
    offered = ast.literal_eval(str(caught[0].message).partition("where=")[2])
    for where in (offered, {name.upper(): good.swapcase()}):
        assert figures(text, frequency="month", where=where) == {"bolt": [5]}


def test_where(figures):
    assert figures(STORES, where={"store": ["n", "S"]}) == {"bolt": [11, 22]}
    assert figures(STORES, where={"Store": "n", "item": "BOLT"}) == {"bolt": [1, 2]}
    assert figures(STORES.replace("N", "01").replace(",20", ",junk"), where={"store": 1}) == {"bolt": [1, 2]}
    assert figures("month,store,a,b|2024-01,1,5,6|2024-01,2,7,8", where={"store": 2}) == {"a": [7], "b": [8]}
    assert figures("item,kind,2024-01,2024-02|a,Units,1,2|a,Revenue,9,18", where={"kind": "units"}) == {"a": [1, 2]}
    with pytest.warns(UserWarning, match="no line has 'W'"):
        assert figures(STORES, where={"store": {"N", "W"}}) == {"bolt": [1, 2]}
    with pytest.warns(UserWarning, match="left out 1 line with nothing under 'store'"):
        assert figures(STORES + "|2024-02,,bolt,9", where={"store": "N"}) == {"bolt": [1, 2]}


@pytest.mark.parametrize("spelling", ["-{}", "{}-", "({})", "\u2212{}"])
@pytest.mark.parametrize("returns", [None, "net", "zero", "missing"])
def test_a_ledger(figures, spelling, returns):
    text = f"Posting date,Material,Quantity|2024-01-04,bolt,{spelling.format(5)}|2024-01-19,bolt,{spelling.format(7)}"
    with pytest.raises(sp.InputError, match="sign=-1"):
        figures(text, frequency="month", returns=returns)
    assert figures(text, frequency="month", returns=returns, sign=-1) == {"bolt": [12]}


def test_a_ledger_with_receipts(figures):
    text = "month,Material,Movement type,Quantity|2024-01,a,101,50|2024-01,a,261,-5|2024-02,a,261,-7"
    with pytest.raises(sp.InputError, match="sign=-1"):
        figures(text, returns="net")
    with pytest.raises(sp.InputError, match=r"line 2, column 4 \('50'\) is positive"):
        figures(text, sign=-1)
    with pytest.warns(UserWarning, match="If they are receipts"):
        figures(text, sign=-1, returns="net")
    assert figures(text, sign=-1, returns="zero") == {"a": [5, 7]}
    assert figures(text, sign=-1, where={"movement type": 261}) == {"a": [5, 7]}
    assert figures(text, sign=1, returns="net") == {"a": [45, 0]}


@given(st.integers(0, 10**6))
def test_keys_filters_and_signs_agree_with_pandas(figures, seed):
    generator = np.random.default_rng(seed)
    lines = pd.DataFrame(
        {
            "month": generator.choice(["2024-01", "2024-02", "2024-03"], 200),
            "store": generator.integers(1, 3, 200),
            "sku": generator.choice(["007", "b"], 200),
            "status": generator.choice(["a", "b", "c"], 200),
            "qty": -generator.integers(1, 99, 200),
        }
    )
    chosen = lines[lines["status"] != "c"]
    expected = -chosen.pivot_table("qty", "month", ["store", "sku"], "sum", fill_value=0)
    options = {"columns": ("month", ("store", "sku"), "qty"), "where": {"status": ["A", "B"]}, "sign": -1}
    assert figures(lines.to_csv(index=False), absent="zero", **options) == {
        f"{store} / {sku}": values.tolist() for (store, sku), values in expected.items()
    }
