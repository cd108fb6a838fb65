import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_tsm as tsm
from bayes_tsm.cells import MAX_ROWS
from bayes_tsm.tables import Table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "runs.csv"

    def columns(content, names=("a", "b")):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path, names).columns(names)

    return columns


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=4),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Prüfung, März; a\n", "sep=;\n\n"]),
    case=st.sampled_from([str.lower, str.upper]),
)
def test_any_way_of_saving_gives_the_same_numbers(read, rows, dialect, encoding, newline, title, case):
    delimiter, mark = dialect
    lines = [[case("größe".replace("ß", "ss")), "note", f" {case('b')} "]]
    lines += [[repr(a).replace(".", mark), '"x, y; z"', repr(b).replace(".", mark)] for a, b in rows]
    text = title + newline.join(map(delimiter.join, [*lines, ["", "", ""]]))
    assert read(text.encode(encoding), ["grösse", "b"]) == {"grösse": [a for a, _ in rows], "b": [b for _, b in rows]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.234,5;2.000", [1234.5, 2000]),
        ('a,b\n"1,234.5","2,000"', [1234.5, 2000]),
        ("a;b\n1,234;2", [1.234, 2]),
        ("a;b\n1.234;0.5", [1.234, 0.5]),
        ('a,b\n"1,5","2,250"', [1.5, 2.25]),
        ("a,b\n1\u00a0234.5,\u22121.5D+02", [1234.5, -150]),
    ],
)
def test_spellings_that_the_table_itself_settles(read, text, expected):
    assert [column[0] for column in read(text).values()] == expected


def test_one_column_with_decimal_commas(read):
    assert read("a\n1,5\n2,25", ["a"]) == {"a": [1.5, 2.25]}


def test_letter_case_tells_names_apart_where_it_must(read):
    assert read("T,t\n1,2", ["t", "T"]) == {"t": [2], "T": [1]}
    with pytest.raises(tsm.ProblemError, match="no column 't'"):
        read("T,x\n1,2", ["t", "T"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\na,b\n1,2\n3,", "row 5, column 'b' is empty"),
        ("a,b\n1,2\n3", "row 3, column 'b' is empty"),
        ("a,b\n1 mm,2 kN", "row 2, column 'a': '1 mm' is not a number"),
        ("a,b\nbroke,early\n1,2", "row 2, column 'a': 'broke' is not a number"),
        ("a,b [min],b [max]\n1,2,3", "ambiguous which column is 'b'"),
        ("id a b\n1 2 3\n2 4", "row 3 has 2 cells between spaces"),
        ("a,b\n1,nan", "'nan' is not a number"),
        ("a,b\n1,1e999", "too large"),
        ("a,b\n1,5,2", "row 2 has more cells"),
        ("a;b\n1.234;2", "row 2, column 'a': 1.234 is ambiguous"),
        ('a,b\n"1,234",2', "is ambiguous"),
        ("a;b\n1,5;1.234", "is ambiguous"),
        ("a;b\n1,5;2.5", "different decimal marks"),
        ("a,b,b\n1,2,3", "ambiguous which column is 'b'"),
        ("a,bb\n1,2", "no column 'b'"),
        ("1,2\n3,4", "no header names any of a, b"),
        ("a,b\n\n", "nothing below the header"),
        ("", "it is empty"),
        (b"PK\x03\x04...", "save it as .xlsx or CSV"),
        ("a,b\n" + "1,2\n" * (MAX_ROWS + 1), "limit of 100,000 rows"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_unclear_is_refused_with_the_row_and_the_cause(read, content, message):
    with pytest.raises(tsm.ProblemError, match=f"runs.csv: .*{message}"):
        read(content)


@given(content=st.binary(max_size=60) | st.text('ab,;"\n\r1.e-\0', max_size=30))
def test_no_file_crashes_the_reader(read, content):
    try:
        assert set(read(content)) == {"a", "b"}
    except tsm.ProblemError:
        return


@pytest.mark.parametrize(
    "text",
    [
        "a [mm],b (kN)\n1.5,2\n3,4",
        "a / mm;b, kN\n1,5;2\n3;4",
        "A in N/mm²,b_MPa\n1.5,2\n3,4",
        "a,b,b/a,a_m\nmm,-,1,x\n1.5,2,0,0\n3,4,0,0",
        "a,b\n[furlong],[fortnight]\n1.5,2\n3,4",
        "# a,b\n# mm,kN\n1.5,2\n# 7,8\n3,4",
        "# a and b of the first runs\n# a b\n1.5e0 2\n3 4",
        "%eval_id interface   a   b \n1  NO_ID  1.5  2 \n2  NO_ID  3  4 \n",
        '"run id"  a [N m]  b [kN]\n-----  ---  ---\n"run 1"  1.5  2\n"run 2"  3  4',
        "id\t\ta   b\n1 1.5\t2\n2 3\t\t4",
        "| a | b |\n|---|---|\n| 1.5 | 2 |\n| 3 | 4 |",
        "#,a,b\n#1,1.5,2\n#2,3,4",
        "id,a,b\n1,1.5,2\n*2,3,4\n* cracked,,",
        "id,a,b\n1,1.5,2\n# 2,7,8\n3,3,4\n\nSource: the lab,,",
        "a,b\n1.5,2\na,b\n3,4",
        "```csv\na,b\n-,-\n\uff11\uff0e\uff15,2\n3,4\n```",
    ],
    ids=lambda text: text[:14],
)
def test_units_comments_and_spaces(read, text):
    assert read(text) == {"a": [1.5, 3], "b": [2, 4]}


def test_a_title_that_names_the_column_is_no_header(read):
    assert read("Tests; a in MPa; March\n\nid,a\n1,402.5\n2,371", ["a"]) == {"a": [402.5, 371]}
    assert read("# a\nid a\n1 402.5\n2 371", ["a"]) == {"a": [402.5, 371]}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@given(rows=st.lists(st.tuples(*[st.integers(-(10**6), 10**6).map(lambda n: n / 1000)] * 2), min_size=1, max_size=3))
def test_workbooks_frames_dicts_and_savetxt_give_the_same_numbers(tmp_path_factory, rows):
    folder, expected = (
        tmp_path_factory.mktemp("sources"),
        dict(zip("ab", map(list, zip(*rows, strict=True)), strict=True)),
    )
    frame = pd.DataFrame(expected)
    np.savetxt(folder / "runs.txt", rows, header="a b")
    book = workbook(folder / "runs.xlsx", notes=[["a", "is a length"]], runs=[["Runs"], [], ["a [m]", "b"], *rows])
    tensors = {name: torch.tensor(column, dtype=torch.float64) for name, column in expected.items()}
    for source in (expected, tensors, frame, frame.set_index("a"), frame.to_dict(), folder / "runs.txt", book):
        assert Table(source, ["a", "b"]).columns(["a", "b"]) == expected


def test_sources_that_are_unclear_are_refused(tmp_path):
    rows = [["a", "b"], [1, 2]]
    for source, message in [
        (workbook(tmp_path / "two.xlsx", old=rows, new=rows), "sheets 'new', 'old' all fit"),
        (workbook(tmp_path / "formula.xlsx", runs=[*rows, [2, "=A3"]]), "row 3, column 'b' holds a formula"),
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        ({"a": 1, "b": 2}, "column 'a' must be a list"),
        ({"a": [1, 2], "b": [1, True]}, "row 1, column 'b': 'True' is not a number"),
        (pd.DataFrame({"a": [1, 2], "b": [1, None]}), "row 1, column 'b': 'nan' is not a number"),
        ([1, 2], "must be a path, a DataFrame or a dict"),
    ]:
        with pytest.raises(tsm.ProblemError, match=message):
            Table(source, ["a", "b"]).columns(["a", "b"])
