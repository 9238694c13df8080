"""CSV files as spreadsheets save them."""

from pathlib import Path

import pytest

from sensbilevel import ModelError
from sensbilevel.model.files.columns import read_columns

CLEAN = (Path(__file__).parent / "data" / "tie_lines.csv").read_text()
COLUMNS = {"T": ["T (K)"], "xa": [], "xb": []}
EXPECTED = {
    "T": [300.3, 348.72, 393.92, 429.93],
    "xa": [0.0092, 0.0276, 0.0584, 0.1161],
    "xb": [0.9999, 0.9966, 0.9788, 0.9608],
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows code page": ("Löslichkeit bei 25 °C\n" + CLEAN).encode("cp1252"),
    "Cyrillic code page": ("Данные\n" + CLEAN).encode("cp1251"),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.split()),
    "titles and empty rows": "Hexane, sulfolane,\n,,\n\n" + CLEAN.replace("\n", "\n,,\n\n") + "Source: Ko (2007),,\n",
    "letter case and units": CLEAN.replace("T,xa,xb\n", " t / K ,X_A,Xb\nK,-,-\n"),
    "more columns": "\n".join(f"note,{line},," for line in CLEAN.split()),
    "spaces": CLEAN.replace(",", "   "),
    "old Mac": CLEAN.replace("\n", "\r"),
    "number formats": CLEAN.replace("0.0092", "9.2E-03").replace("0.0276", ".0276").replace("0.9999", "99.99%"),
}


@pytest.mark.parametrize("form", SAVED)
def test_same_numbers(form, write):
    found = read_columns(write(SAVED[form], "data.csv"), COLUMNS)
    assert {name: pytest.approx(column.tolist(), rel=1e-14) for name, column in found.items()} == EXPECTED


def test_three_decimals_are_read_where_other_cells_settle_the_mark(write):
    assert read_columns(write(SEMICOLONS.replace("300,3", "300,125"), "data.csv"), COLUMNS)["T"][0] == 300.125


def column(write, *cells):
    text = "run;T\n" + "".join(f"{run};{cell}\n" for run, cell in enumerate(cells))
    return read_columns(write(text, "data.csv"), {"T": []})["T"].tolist()


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((f"1{group}363{mark}2", 1363.2) for group in " \u00a0\u2009\u202f'\u2019" for mark in ".,"),
        ("1,363.2", 1363.2),
        ("-1.363,2", -1363.2),
        ("1 363", 1363),
        ("1 363,250", 1363.25),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("1,23,45,678.5", 12345678.5),
        ("0,123 45", 0.12345),
        ("1,234E+03", 1234),
        ("1,250.0 %", 12.5),
    ],
)
def test_grouped_digits(cell, value, write):
    assert column(write, cell) == [value]


def test_a_cell_that_groups_settles_the_others(write):
    assert column(write, "1,050", "1,363.2", "2.125") == [1050, 1363.2, 2.125]
    assert column(write, "1.050", "1.234.567", "2,125") == [1050, 1234567, 2.125]
    assert read_columns(write('T,xa\n"1,363.2",1\n', "data.csv"), {"T": []})["T"] == [1363.2]


@pytest.mark.parametrize(
    "cells", [["1,363"], ["1,363", "1 400"], ["1,363", "1 400.5"], ["1.363", "1,400.5", "1.400,5"]]
)
def test_what_stays_ambiguous_is_refused(cells, write):
    with pytest.raises(ModelError, match=r"line 2, column 'T'.*decimals or thousands"):
        column(write, *cells)


@pytest.mark.parametrize("cell", ["1,36.2", "13 63", "1,234 567.8", "1234,567.8", "0,123.4", "1.2.2024", "1,363.2.1"])
def test_digits_in_odd_groups_are_no_number(cell, write):
    with pytest.raises(ModelError, match="not a number"):
        column(write, cell)


def test_headings_in_an_east_asian_code_page(write):
    path = write("温度,圧力\n300,1.5\n".encode("cp932"), "data.csv")
    assert read_columns(path, {"P": ["圧力"]})["P"] == [1.5]
    with pytest.raises(ModelError, match="was read as Shift-JIS"):
        read_columns(path, {"flow": []})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of headings"),
        (CLEAN.partition("\n")[2], "no row of headings.*T, xa, xb"),
        ("T,xa,xb\n", "no rows of numbers"),
        (CLEAN.replace("T,", "T (°C),"), r"line 1: there is no column 'T' among 'T \(°C\)'"),
        (CLEAN.replace("xb\n", "xb\n°C,-,-\n"), "line 2, column 'T': .*unit '°C'"),
        (CLEAN.replace("xa,", "xa (%),"), "no column 'xa'"),
        (CLEAN.replace("xb", "xb,XA"), "two columns"),
        (CLEAN.replace("0.0276", ""), "line 3, column 'xa': the cell is empty"),
        (CLEAN.replace("0.0276", "#N/A"), "line 3, column 'xa': '#N/A' is not a number"),
        (CLEAN.replace("0.0276", "1e999"), "not a number"),
        (CLEAN.replace(".", ","), "line 2: .*more cells.*semicolons"),
        (CLEAN.replace("300.3,0.0092,0.9999", "300.3;0.0092;0.9999"), "line 2"),
        (SEMICOLONS.replace("300,3", "1.050"), "line 2, column 'T': .*decimals or thousands"),
        (CLEAN.replace("300.3", '"1,050"'), "decimals or thousands"),
        (b"PK\x03\x04workbook", "as CSV"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_faults_name_the_line_and_the_cause(content, message, write):
    with pytest.raises(ModelError, match=message):
        read_columns(write(content, "data.csv"), COLUMNS)
