import datetime
import pickle
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_tsm as tsm
from bayes_tsm.cells import MAX_BYTES
from bayes_tsm.table_sources import readings
from bayes_tsm.tables import Table

SHEET, LAST_COLUMN, LAST_ROW = "xl/worksheets/sheet1.xml", 16_384, 1_048_576
ROWS = [["id", "life", "run-out"], ["S1", 410, "no"], ["S2", 900, "yes"], ["S3", 950, "yes"]]


def saved(folder, rows=ROWS, merged=(), cells=None, other=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in (cells or {}).items():
        book.active.cell(*place, value)
    for reference in merged:
        book.active.merged_cells.add(reference)
    if other is not None:
        book.create_sheet("other").append(other)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def rewritten(path, part, *replacements):
    """As another program would have written it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode().replace("<v />", "<v></v>") for name in archive.namelist()}
    for old, new in replacements:
        assert old in parts[part]
        parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def column(path, name):
    return [cell.content for cell in Table(path, ["life", name]).cells(name)]


VALUES = st.none() | st.booleans() | st.floats(-1e9, 1e9) | st.text("aß<&1", min_size=1, max_size=3)


@given(st.lists(st.lists(VALUES | st.just(datetime.datetime(2024, 2, 29, 12)), max_size=4), min_size=1, max_size=4))
def test_the_cells_are_those_that_openpyxl_reads(tmp_path_factory, rows):
    path = saved(tmp_path_factory.mktemp("books"), rows)
    expected = {
        (cell.row, cell.column): cell.value if cell.data_type == "n" else str(cell.value)
        for row in openpyxl.load_workbook(path).active
        for cell in row
        if cell.value is not None
    }
    found = {(n, place): cell for n, row in readings(path)[0].rows() for place, cell in enumerate(row, 1) if cell != ""}
    assert found == expected


@pytest.mark.parametrize("result", ["<v></v>", "", "<v>0</v>"])
def test_a_formula_without_a_result_is_refused_only_where_it_is_used(tmp_path, result):
    path = saved(tmp_path, cells={(row, 3): f"=B{row}>800" for row in range(2, 9)})
    rewritten(path, SHEET, ("<v></v>", result))
    assert column(path, "life") == [410, 900, 950]
    with pytest.raises(tsm.ProblemError, match="row 2, column 'run-out' holds a formula that was never calculated"):
        column(path, "run-out")


def test_a_last_row_that_holds_only_such_a_formula_is_not_passed_over(tmp_path):
    with pytest.raises(tsm.ProblemError, match="row 5, column 'life' holds a formula"):
        column(saved(tmp_path, cells={(5, 2): "=B4+1"}), "life")


@pytest.mark.parametrize(("kind", "result", "value"), [("str", "", ""), ("b", "0", "False"), ("n", "0", 0)])
def test_a_calculated_blank_or_zero_is_read(tmp_path, kind, result, value):
    path = saved(tmp_path, cells={(2, 3): "=A9"})
    rewritten(path, SHEET, ('<c r="C2">', f'<c r="C2" t="{kind}">'), ("<v></v>", f"<v>{result}</v>"))
    rewritten(path, "xl/workbook.xml", (' fullCalcOnLoad="1"', ""))
    assert column(path, "run-out") == [value, "yes", "yes"]


@pytest.mark.parametrize("reference", ["C3:C4", "B4:C4", f"C3:XFD{LAST_ROW}"])
def test_a_merged_cell_is_refused_where_it_is_used(tmp_path, reference):
    path = saved(tmp_path, [*ROWS[:3], ["S3", 950]], [reference])
    assert column(path, "life") == [410, 900, 950]
    with pytest.raises(tsm.ProblemError, match="row 4, column 'run-out' is merged"):
        column(path, "run-out")


def test_merges_that_hide_nothing_are_read(tmp_path):
    rows = [["Fatigue tests"], ROWS[0], ["S1", 410, "no"], [], ["S2", "failed"], ["S3", 950], ["S4", 990]]
    path = saved(tmp_path, rows, ["A1:C1", "A3:A4", "B3:B4", "C3:C4", "B5:C5", "C6:C7"])
    assert column(path, "run-out") == ["no", "failed", "", ""]


def test_cells_far_out_take_no_room(tmp_path):
    path = saved(tmp_path, cells={(row, LAST_COLUMN): 0 for row in range(1, 5)} | {(LAST_ROW, LAST_COLUMN): "=A1"})
    assert column(path, "life") == [410, 900, 950]
    assert sum(len(cells) for _, cells in readings(path)[0].rows()) < 200


def test_the_unpacked_size_counts_only_for_the_sheet_that_is_read(tmp_path):
    padding = ("</sheetData>", " " * MAX_BYTES + "</sheetData>")
    path = rewritten(saved(tmp_path, other=["log"]), "xl/worksheets/sheet2.xml", padding)
    assert column(path, "life") == [410, 900, 950]
    with pytest.raises(tsm.ProblemError, match="unpacked, it is larger than the limit of 64 MiB"):
        column(rewritten(saved(tmp_path), SHEET, padding), "life")


def test_a_wide_header_over_many_rows_is_refused(tmp_path):
    path = saved(tmp_path, [["life", *(f"c{n}" for n in range(5000))], *[[1]] * 1001])
    with pytest.raises(tsm.ProblemError, match="limit of 5,000,000 cells"):
        column(path, "life")


def test_a_catalogue_from_a_workbook_can_be_sent_to_a_worker(tmp_path):
    catalogue = pickle.loads(pickle.dumps(tsm.Catalogue(saved(tmp_path, [["size", "A"], [12345678, 71], [4, 129]]))))
    assert (catalogue.labels, catalogue["A"].values) == (("12345678", "4"), (71, 129))
