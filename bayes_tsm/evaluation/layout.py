"""Named numbers and arrays, side by side in flat rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from bayes_tsm.numerics import Array

Sizes = Mapping[str, int | None]  # None for one number


class Layout:
    """Where each of `names` lies in a row. Until its `sizes` are known, each is taken to be one number."""

    def __init__(self, names: Sequence[str], sizes: Sizes | None = None) -> None:
        self.names, self.sizes = tuple(names), sizes

    def _size(self, name: str) -> int | None:
        return None if self.sizes is None else self.sizes[name]

    @property
    def width(self) -> int:
        return sum(self._size(name) or 1 for name in self.names)

    def split(self, rows: Array) -> dict[str, Array]:
        """(..., width) -> (...) or (..., size) by name."""
        parts, start = {}, 0
        for name in self.names:
            size = self._size(name)
            parts[name] = rows[..., start] if size is None else rows[..., start : start + size]
            start += size or 1
        return parts
