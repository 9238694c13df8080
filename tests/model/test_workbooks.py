"""Columns from workbooks: sheets, formulas, merged cells, dates, and numbers stored as text."""

import datetime
import sys
import zipfile

import pytest

from sensbilevel import ModelError, read_columns

openpyxl = pytest.importorskip("openpyxl")

HEADINGS = ["Plant", "Capacity", "Cost"]
PLANTS = [HEADINGS, ["north", 1200, 1.234], ["south", 80.5, 2], ["east", 300, 1e-7]]
EXPECTED = {"capacity": [1200, 80.5, 300], "cost": [1.234, 2, 1e-7]}


@pytest.fixture
def book(tmp_path):
    """Saves rows as the sheet Data. `edits` replace parts of the XML, to make what only other programs write."""

    def book(rows, merged=(), change=None, edits=()):
        workbook = openpyxl.Workbook()
        workbook.active.title = "Data"
        for row in rows:
            workbook.active.append(row)
        for cells in merged:
            workbook.active.merge_cells(cells)
        if change:
            change(workbook)
        path = tmp_path / "data.xlsx"
        workbook.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                text = text.replace("<v></v>", "<v/>").replace("<v />", "<v/>")
                for old, new in edits:
                    text = text.replace(old, new)
                archive.writestr(name, text)
        return path

    return book


def read(path, *names, **sheet):
    columns = read_columns(path, {name: [] for name in names or EXPECTED}, **sheet)
    return {name: values.tolist() for name, values in columns.items()}


def with_cost(value):
    return [*PLANTS[:2], ["south", 80.5, value], PLANTS[3]]


@pytest.mark.parametrize(
    ("rows", "merged"),
    [
        (PLANTS, ()),
        ([["Plants in 2025"], [], *PLANTS, [], ["Source: survey"]], ["A1:C1"]),
        ([[], *([None, None, *row] for row in PLANTS)], ()),
        ([*PLANTS, ["Total", 1580.5, None]], ()),
        ([*PLANTS, ["Total", "=SUM(B2:B4)", "=SUM(C2:C4)"]], ()),
        ([["Plant", "Capacity", "Money"], [None, None, "Cost"], *PLANTS[1:]], ["A1:A2", "B1:B2"]),
        ([HEADINGS, [None, "MW", "EUR/MWh"], *PLANTS[1:]], ["A1:A2"]),
        (PLANTS, ["A2:A3"]),
        ([HEADINGS, PLANTS[1], [], *PLANTS[2:]], ["A2:A3", "B2:B3", "C2:C3"]),
        ([HEADINGS, ["north", "1 200", 1.234], ["south", "80,5", " 2"], ["east", "300", "1E-7"]], ()),
        ([HEADINGS, ["north", 1200, "1.234"], *PLANTS[2:]], ()),
        ([[*row, datetime.date(2025, 1, 2), "#N/A", "=1/0"] for row in PLANTS], ()),
    ],
    ids=["plain", "title", "offset", "total", "sum", "heads", "units", "labels", "tall", "text", "mixed", "others"],
)
def test_layouts_that_mean_the_same(rows, merged, book):
    path = book(rows, merged)
    assert read(path) == EXPECTED
    assert read(path, "cost") == {"cost": EXPECTED["cost"]}


@pytest.mark.parametrize(
    ("rows", "merged", "message"),
    [
        (with_cost("=B3/2"), (), "sheet 'Data', row 3, column 'Cost': '=B3/2' is a formula whose value was not saved"),
        ([["Cost"], ["=1+1"], ["=2+2"]], (), "row 2, .* is a formula"),
        (with_cost("#N/A"), (), "row 3, .*'#N/A' is not a number"),
        (with_cost(None), (), "row 3, .*empty"),
        (with_cost(True), (), "row 3, .*'True' is not a number"),
        (with_cost(datetime.datetime(2025, 2, 1)), (), "row 3, .*'2025-02-01' is a date"),
        (with_cost(datetime.timedelta(hours=30)), (), "row 3, .*'30:00' is a date or a time"),
        (with_cost("1,234"), (), "row 3, .*decimals or thousands. The cell holds text"),
        ([["Cost"], [1500], ["1.234"]], (), "row 3, .*decimals or thousands"),
        ([["A title", None, "2025"], ["Cost"], [1], [], [3]], (), "row 4, .*empty"),
        ([["Cost"], [], [1], [3]], (), "row 2, .*empty"),
        ([["Cost"], ["1.200"], ["15.000"]], (), "row 2, .*decimals or thousands"),
        (PLANTS, ["C2:C3"], "row 3, .*merged with others, in C2:C3"),
        ([["Plant", "Cost"], [None, "fixed", "variable"], *PLANTS[1:]], ["B1:C1"], "row 1, .*merged over B1:C1"),
        ([*PLANTS, ["Total", 5, 9]], (), "row 5: 'Total' looks like a total"),
        ([], (), "sheet 'Data' is empty"),
    ],
)
def test_faults_name_the_sheet_and_the_row(rows, merged, message, book):
    with pytest.raises(ModelError, match=message):
        read(book(rows, merged), "cost")


def test_a_formula_gives_its_saved_value_unless_that_is_a_stand_in(book):
    rows = with_cost("=1+1")
    assert read(book(rows, edits=[("<v/>", "<v>2</v>")])) == EXPECTED
    with pytest.raises(ModelError, match="value was not saved"):
        read(book(rows, edits=[("<v/>", "<v>0</v>")]))
    calculated = book(rows, edits=[("<v/>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")])
    assert read(calculated)["cost"] == [1.234, 0, 1e-7]


def test_hidden_rows_a_wrong_size_and_a_far_cell_change_nothing(book):
    def change(workbook):
        workbook.active.row_dimensions[3].hidden = True
        workbook.active["XFD90000"].number_format = "0.00"

    assert read(book(PLANTS, change=change, edits=[("A1:XFD90000", "A1:B2")])) == EXPECTED


def test_the_choice_of_a_sheet(book):
    def more(workbook):
        for title, cost in (("Old", 8), ("Next year", 9)):
            sheet = workbook.create_sheet(title)
            sheet.append(["Cost"])
            sheet.append([cost])

    def hidden_first(workbook):
        more(workbook)
        workbook.move_sheet("Old", -1)
        workbook["Old"].sheet_state = "hidden"
        workbook.active = 1

    assert read(book(PLANTS, change=more), "cost", sheet=2) == {"cost": [9]}
    path = book(PLANTS, change=hidden_first)
    assert read(path) == EXPECTED
    assert [read(path, "cost", sheet=name)["cost"] for name in ("Old", "next year")] == [[8], [9]]
    for sheet, message in (("Dta", "Did you mean 'Data'"), (1, "hidden sheet"), (3, "no sheet 3"), ("Old", "other sh")):
        with pytest.raises(ModelError, match=message):
            read(path, sheet=sheet)


def test_files_that_are_no_such_workbook(book, write, monkeypatch):
    with pytest.raises(ModelError, match="Leave out sheet="):
        read(write("cost\n1\n", "data.csv"), "cost", sheet="Data")
    with pytest.raises(ModelError, match=r"another format than \.xlsx, or has a password"):
        read(write(b"\xd0\xcf\x11\xe0...", "data.xls"))
    with pytest.raises(ModelError, match="cannot be read as a workbook"):
        read(write(book(PLANTS).read_bytes()[:900], "cut.xlsx"))
    path = book(PLANTS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModelError, match=r"sensbilevel\[excel\]"):
        read(path)
