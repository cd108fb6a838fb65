import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_tsm.numerics import sobol
from bayes_tsm.surrogates.basis import LegendreBasis, candidate_exponents
from bayes_tsm.surrogates.evidence import log_prior_of, term_costs, trend_evidence
from bayes_tsm.surrogates.stepwise import sparse_trends

EXPONENTS = candidate_exponents(4, 3)
COSTS, STARTS = term_costs(EXPONENTS), [(), (1, 2, 3, 4)]


def columns(count, seed):
    return LegendreBasis(EXPONENTS)(2 * sobol(count, 4, seed) - 1).numpy()


@given(seed=st.integers(0, 1000), terms=st.sets(st.integers(1, len(COSTS) - 1), min_size=1, max_size=4))
def test_the_terms_of_a_sparse_polynomial_are_found(seed, terms):
    x = columns(40, seed)
    ((found, _),) = sparse_trends(x, 3 + x[:, sorted(terms)].sum(-1, keepdims=True), COSTS, STARTS)
    assert set(found) == terms


@given(seed=st.integers(0, 1000), count=st.integers(5, 30))
def test_each_response_gets_what_it_would_alone_and_the_score_of_least_squares(seed, count):
    x, generator = columns(count, seed), np.random.default_rng(seed)
    y = x[:, [2, 9, 20]] @ np.triu(np.ones((3, 3))) + generator.normal(size=(count, 3)) * [0.01, 0.1, 10]
    for own, (terms, score) in zip(y.T, sparse_trends(x, y, COSTS, STARTS), strict=True):
        assert terms == sparse_trends(x, own[:, None], COSTS, STARTS)[0][0]
        trend = x[:, [0, *terms]]
        residual = np.square(own - trend @ np.linalg.lstsq(trend, own)[0]).sum()
        evidence = trend_evidence(count * own.var(), residual, np.array(len(terms)), count - 1)
        assert score == pytest.approx(evidence + log_prior_of(COSTS[list(terms)]), abs=1e-5)


def test_an_input_that_never_varies_is_in_no_term():
    z = 2 * sobol(20, 4, 0) - 1
    z[:, 1] = 0.3
    x = LegendreBasis(EXPONENTS)(z).numpy()
    ((terms, _),) = sparse_trends(x, (z[:, 0] * z[:, 2] + z[:, 3]).numpy()[:, None], COSTS, STARTS)
    assert EXPONENTS[list(terms)].tolist() == [[0, 0, 0, 1], [1, 0, 1, 0]]
