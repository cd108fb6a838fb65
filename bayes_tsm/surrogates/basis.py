"""Orthonormal polynomial bases, and the PCE mean module."""

from __future__ import annotations

import itertools
import math
from functools import cache
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import DTYPE, Array, tensor
from bayes_tsm.surrogates.resizable import Resizable

MAX_CANDIDATES = 3000  # terms; the search for a trend grows with them, and a few dozen calls cannot choose among more


def candidate_exponents(dimension: int, degree: int) -> Tensor:
    """Multi-indices (p, dimension) of total degree <= `degree`, by rising degree; the constant is first.

    The full set grows as dimension^degree, so terms that couple many inputs are dropped until at most
    `MAX_CANDIDATES` remain. Terms in a single input always stay.
    """
    order = min(dimension, degree)
    while order > 1 and sum(math.comb(dimension, r) * math.comb(degree, r) for r in range(order + 1)) > MAX_CANDIDATES:
        order -= 1
    blocks = [np.zeros((1, dimension), dtype=np.int64)]
    for coupled in range(1, order + 1):
        inputs = np.array(list(itertools.combinations(range(dimension), coupled)))
        for cumulative in itertools.combinations(range(1, degree + 1), coupled):
            block = np.zeros((len(inputs), dimension), dtype=np.int64)
            np.put_along_axis(block, inputs, np.diff(cumulative, prepend=0), axis=1)
            blocks.append(block)
    exponents = np.vstack(blocks)
    return torch.from_numpy(exponents[np.argsort(exponents.sum(1), kind="stable")])


@cache
def legendre_powers(degree: int) -> Array:
    """(degree + 1, degree + 1): column k has the factors on 1, z, z^2, ... of sqrt(2 k + 1) P_k(z)."""
    powers = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        powers[: k + 1, k] = math.sqrt(2 * k + 1) * np.polynomial.legendre.leg2poly([0] * k + [1])
    return powers


class LegendreBasis:
    """psi_a(z) = prod_k sqrt(2 a_k + 1) P_{a_k}(z_k): orthonormal for z uniform on [-1, 1]^d."""

    def __init__(self, exponents: Tensor) -> None:
        self.exponents = exponents
        self._degree = max(int(exponents.max()), 1)
        self._from_powers = tensor(legendre_powers(self._degree))
        # Each term multiplies only its few non-constant factors, picked from a flat table.
        degrees, inputs = exponents.topk(max(int((exponents > 0).sum(-1).max()), 1), dim=-1)
        self._factors = (degrees * exponents.shape[-1] + inputs).T.contiguous()
        self._affine: tuple[Tensor, Tensor] | None = None
        if int(exponents.sum(-1).max()) <= 1:  # the usual trend, in one product
            self._affine = (exponents.sum(-1) == 0).to(DTYPE), math.sqrt(3) * exponents.T.to(DTYPE)

    def __call__(self, z: Tensor) -> Tensor:
        """(..., d) -> (..., p)."""
        if self._affine is not None:
            return z @ self._affine[1] + self._affine[0]
        columns = z.reshape(-1, z.shape[-1]).T  # with the points last, picking a factor copies whole rows
        powers = [torch.ones_like(columns), columns]
        for _ in range(self._degree - 1):
            powers.append(powers[-1] * columns)
        table = (self._from_powers.T @ torch.stack(powers).flatten(1)).reshape(len(powers) * len(columns), -1)
        values = table.index_select(0, self._factors[0])
        for factor in self._factors[1:]:
            values = values * table.index_select(0, factor)
        return values.T.reshape(*z.shape[:-1], len(values))


class PCEMean(Resizable, gpytorch.means.Mean):
    """m(z) = sum_a coefficient_a psi_a(z) on [-1, 1]^d, with the orthonormal Legendre polynomials psi.

    `exponents` (p, d) gives each term's degree in each input. `coefficients` (p,) is a parameter, zero by default.
    The result has the precision of z.
    """

    exponents: Tensor

    def __init__(self, exponents: Any, coefficients: Any = None) -> None:
        super().__init__()
        self.register_buffer("exponents", checked_exponents(exponents))
        self._basis = LegendreBasis(self.exponents)
        values = torch.zeros(len(self.exponents), dtype=DTYPE) if coefficients is None else tensor(coefficients)
        if values.shape != (len(self.exponents),):
            raise ProblemError(f"{len(self.exponents)} terms need as many coefficients, not {tuple(values.shape)}")
        self.coefficients = torch.nn.Parameter(values.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        """(..., n, d) -> (..., n)."""
        if x.shape[-1] != self.exponents.shape[-1]:
            raise ProblemError(f"the PCE has {self.exponents.shape[-1]} inputs, but the points have {x.shape[-1]}")
        if x.dtype == self.coefficients.dtype == DTYPE:
            return self._basis(x) @ self.coefficients
        values = self._basis(x.to(DTYPE)) @ self.coefficients.to(DTYPE)
        return values.to(x.dtype) if x.is_floating_point() else values

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        exponents = state_dict.setdefault(f"{prefix}exponents", self.exponents)  # the first release stored none
        if len(state_dict.get(f"{prefix}coefficients", exponents)) != len(exponents):
            raise ProblemError(f"the state's coefficients are not those of {len(exponents)} terms")
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self._basis = LegendreBasis(self.exponents)


def checked_exponents(exponents: Any) -> Tensor:
    given = torch.as_tensor(exponents)
    if given.ndim != 2 or not given.numel() or (given < 0).any() or (given != given.long()).any():
        raise ProblemError("exponents must be whole numbers >= 0 of shape (terms, inputs)")
    return given.long().clone()
