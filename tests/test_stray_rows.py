import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from bayes_tsm.tables import Table
from tests.test_summaries import BARE, COUPONS, NAMED, NUMBERED

CODED = "id,f\n" + "".join(f"S{n},{value}\n" for n, value in enumerate(COUPONS, 1))


@pytest.fixture(scope="module")
def strengths(tmp_path_factory):
    def read(text):
        (path := tmp_path_factory.getbasetemp() / "strays.csv").write_text(text, "utf-8")
        return Table(path, ["f"]).columns(["f"])["f"]

    return read


@given(
    label=st.sampled_from(["Nominal", "TARGET:", "Spec. min", "lower limit", "Sollwert", "公称値"]),
    place=st.integers(0, 5),
    gap=st.sampled_from(["", "\n"]),
    table=st.sampled_from([NUMBERED, CODED, NAMED]),
)
def test_a_stated_value_is_left_out_wherever_it_stands(strengths, label, place, gap, table):
    assume(table is not NAMED or not gap or place == 5)  # a gap among names would set measurements apart too
    lines = table.splitlines(keepends=True)
    lines.insert(place + 1, gap + (f"275,{label}\n" if table is NAMED else f"{label},275\n"))
    with pytest.warns(UserWarning, match=rf"stated values, not measurements: row {place + 2 + len(gap)} \("):
        assert strengths("".join(lines)) == COUPONS


@pytest.mark.parametrize(
    "text",
    [
        NUMBERED + "névleges,275",
        NUMBERED + "Min,275",
        NUMBERED + "\n,275",
        CODED + "S275 nominal,275",
        CODED + "\nEN 10025,275",
        NAMED + "\n275,névleges",
        BARE + "\n275",
        "heat," + NUMBERED.strip().replace("\n", "\n7,") + "\n7,névleges,275",
        "A5,id,f\n" + "".join(f"2{n},S{n},{value}\n" for n, value in enumerate(COUPONS)) + "20,Nominal,275",
    ],
    ids=lambda text: text[-14:],
)
def test_a_doubtful_row_stays_with_a_warning(strengths, text):
    with pytest.warns(UserWarning, match=rf"perhaps none: row {len(text.splitlines())} \("):
        assert strengths(text) == [*COUPONS, 275]


@pytest.mark.parametrize(
    "text",
    [
        CODED + "\nT1,275\nT2,280",
        NUMBERED + "\n6,275\nretest,280",
        NUMBERED.replace("id,f", "id,f,remark") + "6,275,below spec\n7,280,nominal",
        "case,f\n" + "".join(f"nominal,{value}\n" for value in COUPONS) + "hot,275\nhot,280",
        (NAMED + "275,F\n280,G").replace("\n", "\n\n"),
        BARE + "\n275\n280",
    ],
    ids=lambda text: text[-14:],
)
def test_measurements_stay_without_a_warning(strengths, text):
    assert strengths(text) == [*COUPONS, 275, 280]
