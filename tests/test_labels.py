"""A catalogue's rows are called what the user calls them."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_tsm as tsm


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "parts.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tsm.Catalogue(path, **options).labels

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("DN,wall\n50,2.9\n80,3.2", "50 80"),
        ("wire;R\n1,50;12,1\n2,50;7,41", "1,50 2,50"),
        ("Part no.,k,finish\n007,1.5,zinc\n012,2.5,plain", "007 012"),
        ("size,R,finish\n1.5,12.1,tin\n2.5,7.41,plain", "1.5 2.5"),
        ("k,size\n1.5,8\n2.5,10", "8 10"),
        ("grade,bar,A\n60,3,71\n60,4,129", "3 4"),
        ("family,size,A\nM,8,36.6\nM,10,58", "8 10"),
        ("No,Träger,A\n1,I80,7.6\n2,I100,10.6", "I80 I100"),
        ("Typ,size,A\nI80,80,7.6\nI100,100,10.6", "I80 I100"),
        ("family,maker,bolt,A\nM,Acme,M8,36.6\nM,Acme,M10,58", "M8 M10"),
        ("maker,A,Designation\nAcme,36.6,M8\nZenith,58,M10", "M8 M10"),
        ("OD,ID,pipe\n21.3,15.8,small\n26.7,20.9,large", "small large"),
        ("L [mm],bolt\n30,M8\n40,M10", "M8 M10"),
        ("b,h\n1,1\n1,2\n2,2", "0 1 2"),
    ],
)
def test_the_column_that_names_the_rows_is_found(labels, text, expected):
    assert labels(text) == tuple(expected.split())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("DN,wall,stock\n50,2.9,yes\n80,3.2,no", {}, "column 'DN' or 'stock'; say which with label="),
        ("name,note,A\nM8,old,1\nM8,new,2", {}, "have the label 'M8'; .* label="),
        ("family,A,note\nM,1.5,old\nM,2.5,new", {}, "have the label 'M'; .* label="),
        ("bolt,k\nM8,1\n,2\nM12,3", {}, "row 3, column 'bolt' has no label"),
        ("bolt,A\nM8,1", {"label": "bolts"}, "did you mean 'bolt'"),
        ("bolt,A\nM8,1", {"label": 0}, "the title of a column"),
        ("bolt,A\nM8,1", {"encoding": "cyrilic"}, "encoding must be a name"),
        (b"bolt,A\nM8,1\nM\xe9,2", {"encoding": "utf-8"}, "not valid utf-8 text, in line 3"),
    ],
)
def test_labels_that_are_unclear_are_refused(labels, text, options, message):
    with pytest.raises(tsm.ProblemError, match=message):
        labels(text, **options)


@given(st.lists(st.text("0159.", min_size=1, max_size=20), min_size=2, max_size=5, unique=True))
def test_a_named_column_is_kept_as_it_is_written(labels, names):
    text = "Ref,name,A\n" + "".join(f"{name},row {row},{row}.5\n" for row, name in enumerate(names))
    assert labels(text, label="Ref") == tuple(names)


def test_the_labels_of_a_frame():
    frame = pd.DataFrame({"family": ["M"] * 3, "size": [6, 8, 10], "A": [20.1, 36.6, 58.0]})
    assert tsm.Catalogue(frame.set_index("size")).labels == ("6", "8", "10")
    assert tsm.Catalogue(frame.iloc[[2, 0, 1]]).labels == ("10", "6", "8")
    assert tsm.Catalogue(frame[["A"]].set_axis([10**18 + 1, 10**15, 40302010])).labels == (
        "1000000000000000001",
        "1000000000000000",
        "40302010",
    )
    levels = pd.MultiIndex.from_tuples([("M", 6), ("M", 8), ("UNC", 8)])
    assert tsm.Catalogue(frame[["A"]].set_axis(levels)).labels == ("M 6", "M 8", "UNC 8")


@pytest.mark.parametrize(("name", "encoding"), [("Швеллер", "cp1251"), ("槽钢", "gbk"), ("Nosník č", "cp1250")])
def test_a_code_page_is_given_or_warned_of(labels, name, encoding):
    text = f"name,A\n{name} 8,9\nU 10,11"
    assert labels(text.encode(encoding), encoding=encoding) == (f"{name} 8", "U 10")
    assert labels(text.encode("utf-8-sig"), encoding=encoding) == (f"{name} 8", "U 10")
    with pytest.warns(UserWarning, match="row 2, column 'name'.*encoding="):
        labels(text.encode(encoding))


def test_a_code_page_does_not_matter_to_plain_labels(labels):
    assert labels("name,A [cm²]\nU 8,9\nU 10,11".encode("cp1252")) == ("U 8", "U 10")


@pytest.mark.parametrize("entries", [{"a": {"A": 1}}, {"name": ["a"], "A": [1]}])
def test_an_encoding_without_a_file_is_refused(entries):
    with pytest.raises(tsm.ProblemError, match="encoding= has no effect"):
        tsm.Catalogue(entries, encoding="gbk")


def test_a_title_in_a_code_page(tmp_path):
    (path := tmp_path / "tests.csv").write_text("предел\n402\n371\n-418\n", "cp1251")
    with pytest.raises(tsm.ProblemError, match="encoding is not UTF-8"):
        tsm.infer(tsm.LogNormal, path, column="предел")
    with pytest.raises(tsm.ProblemError, match="row 4, column 'предел' is -418"):
        tsm.infer(tsm.LogNormal, path, column="предел", encoding="cp1251")


def test_text_behind_whole_numbers_still_gives_the_labels_with_a_warning(labels):
    with pytest.warns(UserWarning, match="column 'W' or 'beam'; say which with label="):
        assert labels("W,mass,beam\n110,16.5,light\n150,19.5,heavy") == ("light", "heavy")
