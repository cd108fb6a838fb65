"""Features in pairs give the right answer, or are refused by name before a model is called.

Some pairs are too slow for a test, and only experiments/combined.py has them; see covering.py and limits.py.

The runs are seeded. With other seeds, each sampled index would fail its check about once in 60,000 runs, and one of
them all about once in 500. An index from a surrogate is held to the accuracy that the manual states.
"""

import pytest

from tests.combined.checks import check
from tests.combined.covering import covering_cases, limit_cases
from tests.combined.features import Case
from tests.combined.limits import REFUSED, entries_for


@pytest.mark.parametrize("case", covering_cases(seed=0), ids=str)
def test_features_together_give_the_closed_form_answer(case, tmp_path):
    assert check(case, tmp_path)[0] == "right"


# These once went wrong, and no covering case is sure to have them.
ONCE_WRONG = [
    Case("fail", "AdaptiveTSM"),
    Case("field", "front", "Study", "AdaptiveTSM"),
    Case("skip", "AdaptiveTSM"),
    Case("retry", "Study", "AdaptiveTSM"),
    Case("retry", "journal", "constant", "ImportanceSampling"),
    Case("constant", "AdaptiveTSM", seed=1),
    Case("Choice", "equality", "array", "max_cost", "AdaptiveTSM"),
]


@pytest.mark.parametrize("case", ONCE_WRONG, ids=str)
def test_combinations_that_once_went_wrong(case, tmp_path):
    assert check(case, tmp_path)[0] == "right"


@pytest.mark.parametrize("case", limit_cases(seed=0), ids=str)
def test_what_cannot_be_done_is_refused_or_said_not_to_converge(case, tmp_path):
    assert (check(case, tmp_path)[0] == "refused") == bool(entries_for(REFUSED, case.names))
