"""The TOML configs that `filtrax run` reads. They are data: nothing in one is ever executed."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import pydantic
from pydantic import BeforeValidator, Field, model_validator

from filtrax.io.dataset import Transform
from filtrax.io.specs import suggestion

S = TypeVar("S", bound="Section")


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_listed)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Runs = Annotated[int, Field(ge=2, le=10**7)]
Steps = Annotated[int, Field(ge=1, le=10**8)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"{key} is not a known key; {suggestion(key, cls.model_fields)}")
        return given


class Data(Section):
    path: str | None = None
    bundled: str | None = None
    column: Names
    time: str | None = None
    series: str | None = None
    transform: Annotated[list[Transform], BeforeValidator(_listed)] = []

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


class Fit(Section):
    using: Literal["lbfgs", "em"] = "lbfgs"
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
            raise ValueError("a study simulates its data, so it needs [simulate] in place of [data]")
        return self.simulate

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.data is None) == (self.simulate is None):
            raise ValueError("give exactly one of [data] and [simulate]")
        return self


def read_config(path: Path) -> Config:
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path.name} is not valid TOML: {error}") from None
    return validated(Config, given, f"in {path.name}")


def validated(section: type[S], given: Any, where: str) -> S:
    try:
        return section.model_validate(given)
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
    key, message = ".".join(map(str, error["loc"])), error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        raise ValueError(f"{where}: {key} is missing")
    if error["type"] == "value_error":
        raise ValueError(f"{where}{f', [{key}]' if key else ''}: {message}")
    raise ValueError(f"{where}: {key} is {error['input']!r}, but {message[0].lower()}{message[1:]}")
