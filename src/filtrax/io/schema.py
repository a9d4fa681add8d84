"""Validating settings, with messages that name the key and suggest the nearest."""

from typing import Annotated, Any, TypeVar

import pydantic

from filtrax.io.specs import suggestion

S = TypeVar("S", bound="Section")


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], pydantic.BeforeValidator(listed)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"{key} is not a known key; {suggestion(key, cls.model_fields)}")
        return given


def validated(section: type[S], given: Any, where: str) -> S:
    try:
        return section.model_validate(given)
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
    key = ".".join(map(str, error["loc"]))
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    if error["type"] == "missing":
        raise ValueError(f"{where}: {key} is missing")
    if error["type"] == "value_error":
        raise ValueError(f"{where}{f', [{key}]' if key else ''}: {message}")
    raise ValueError(f"{where}: {key} is {error['input']!r}, but {message[0].lower()}{message[1:]}")
