"""The TOML configs that `filtrax run` reads. They are data: nothing in one is ever executed."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from filtrax.io import bundled
from filtrax.io.schema import Names, Section, listed, validated
from filtrax.io.tables import Layout
from filtrax.io.text import read_text
from filtrax.io.transforms import Transform

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Runs = Annotated[int, Field(ge=2, le=10**7)]
Steps = Annotated[int, Field(ge=1, le=10**7)]
_NEEDS_SIMULATION = "a study simulates its data, so it needs [simulate] in place of [data]"


class Data(Layout):
    path: str | None = None
    bundled: str | None = None
    transform: Annotated[list[Transform], BeforeValidator(listed)] = Field(default_factory=list)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.bundled is None):
            raise ValueError("give exactly one of path and bundled")
        return self


class Simulate(Section):
    steps: Steps
    series: Annotated[int, Field(ge=1, le=10**4)] = 1
    seed: Seed = 0
    model: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        if self.steps * self.series > 10**7:
            raise ValueError("steps times series is past the limit of 10,000,000")
        return self


class Fit(Section):
    using: Literal["lbfgs", "em"] | None = None
    each: bool = False
    robust: bool = False
    statistics: Literal["smoother", "filter"] = "smoother"
    fixed: Names | None = None
    starts: Annotated[int, Field(ge=1, le=10**3)] = 1
    seed: Seed = 0
    max_steps: Annotated[int, Field(ge=0, le=10**6)] = 2000
    tolerance: Annotated[float, Field(ge=0)] = 1e-8


class Online(Section):
    burn_in: int | None = None
    decay: float | None = None
    forgetting: float | None = None


class Output(Section):
    directory: str | None = None
    label: str | None = None
    states: Names | None = None
    smooth: bool = True
    forecast: Annotated[int, Field(ge=0, le=10**4)] = 0


class Config(Section):
    title: str | None = None
    data: Data | None = None
    simulate: Simulate | None = None
    model: dict[str, Any]
    method: dict[str, Any] | None = None
    fit: Fit | None = None
    online: Online | None = None
    study: dict[str, Any] | None = None
    output: Output = Output()

    @property
    def simulation(self) -> Simulate:
        if self.simulate is None:
            raise ValueError(_NEEDS_SIMULATION)
        return self.simulate

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.data is None) == (self.simulate is None):
            raise ValueError("give exactly one of [data] and [simulate]")
        if self.study is not None and self.simulate is None:
            raise ValueError(_NEEDS_SIMULATION)
        return self


def find_config(path: Path) -> Path:
    """A bundled example's name stands for its config, unless a file has that name."""
    return bundled.config(str(path)) if str(path) in bundled.NAMES and not path.is_file() else path


def read_config(path: Path) -> Config:
    try:
        given = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path.name} is not valid TOML: {error}") from None
    return validated(Config, given, f"in {path.name}")
