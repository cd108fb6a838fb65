import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_tsm as tsm
from bayes_tsm.tables import MAX_ROWS, Table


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
        ("a,b\nmm,kN\n1,2", "row 2, column 'a': 'mm' is not a number"),
        ("test,a,b\n1,2,3\nMean:,2,3", "row 3 .* summary"),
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
        (b"PK\x03\x04...", "save it as CSV"),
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
