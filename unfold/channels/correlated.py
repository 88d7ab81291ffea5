"""Rayleigh fading with the antenna correlation of 3GPP TS 38.104, annex G.2.3.1."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from unfold.channels.rayleigh import Rayleigh
from unfold.channels.source import Antennas, ChannelSet, Drawn, Indices, Matrices, Split, Users

LEVELS = {"low": (0.0, 0.0), "medium": (0.9, 0.3), "high": (0.9, 0.9)}  # α and β
DIAGONAL = 1.2e-4  # keeps the matrix positive definite, as the standard does for four antennas


class Correlated(Drawn):
    """Of N antennas, i and j have the correlation α^((i − j)²/(N − 1)²).

    Users are independent, unless `ue_antennas` of them in a row are the layers of one terminal.
    Those have the same form of correlation, with β.
    """

    antennas: Antennas = 4
    users: Users = 2
    correlation: Literal["low", "medium", "high"] = "medium"
    alpha: Annotated[float, Field(ge=0, le=1)] | None = None
    ue_antennas: Users = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.users % self.ue_antennas:
            raise ValueError("ue_antennas does not divide users; change one of them.")
        return self

    def coefficients(self) -> tuple[float, float]:
        """Return α and β."""
        alpha, beta = LEVELS[self.correlation]
        return alpha if self.alpha is None else self.alpha, beta

    def model_name(self) -> str:
        alpha, beta = self.coefficients()
        layers = f", β = {beta:g} in groups of {self.ue_antennas}" if self.ue_antennas > 1 else ""
        return f"Correlated (α = {alpha:g}{layers})"

    def mean_energy(self) -> float:
        return self.antennas * self.users

    def open(self, split: Split) -> ChannelSet:
        iid = Rayleigh(**self.model_dump(include={*Drawn.model_fields})).open(split)
        alpha, beta = self.coefficients()
        terminals = np.eye(self.users // self.ue_antennas, dtype=np.float32)
        left, right = _root(alpha, self.antennas), np.kron(terminals, _root(beta, self.ue_antennas))

        def read(drops: Indices, within: Indices) -> Matrices:
            h: Matrices = left @ iid.read(drops, within) @ right.T
            return h

        return ChannelSet(iid.drops, 1, self.antennas, self.users, read)


def _root(coefficient: float, size: int) -> NDArray[np.float32]:
    place = np.arange(size) / max(size - 1, 1)
    correlation = coefficient ** np.square(place[:, None] - place) + DIAGONAL * np.eye(size)
    return np.linalg.cholesky(correlation / (1 + DIAGONAL)).astype(np.float32)
