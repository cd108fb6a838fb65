import pytest

from bayes_tsm.learning.audit import Claim, Sample


@pytest.mark.parametrize(("size", "stated", "is_erratic"), [(0.1, 0.03, True), (0.1, 0.1, False), (0.01, 0.001, False)])
def test_errors_are_erratic_if_they_are_large_and_were_not_foreseen(size, stated, is_erratic):
    """All are on the safe side, so their bound alone would pass."""
    rows = tuple((size * factor, stated**2, 0.0) for factor in (0.2, 0.5, 1.5, 2.2))
    sample = Sample(Claim("g", 3.03, 0.08, []), (), False, True, 0, rows=rows)
    assert sample.shift(0.95)[1] < sample.slack
    assert sample.is_erratic == is_erratic
