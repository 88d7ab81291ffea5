"""The base of every group of settings: frozen, typed, finite and without unknown keys."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Decibels = Annotated[float, Field(ge=-100, le=200)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Settings(BaseModel):
    """The keys are described where users meet them, in the files of `conf/`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
