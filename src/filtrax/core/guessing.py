"""What `from_data` reads: the series and their inputs, each joined end to end."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import intake, linalg
from filtrax.core.arrays import cast, is_concrete, namespace, ratio
from filtrax.core.binding import each_series
from filtrax.core.series import end_to_end, for_guessing, is_several


class GuessingData(NamedTuple):
    y: Float[Array, "total ..."]
    u: dict[str, Float[Array, "total columns"]]
    """By the key that the user gave, or "" for a plain array. They may hold NaN."""
    interval: Float[Array, ""] | None
    """The mean time between observations."""


def guessing_data(y: Any, inputs: Any = None, times: Any = None, keys: tuple[str, ...] = ()) -> GuessingData:
    """`keys` are those that a dict of inputs may have."""
    many = for_guessing(y)
    several = is_several(y)
    raws = list(y) if several else [y]
    places = [f"[{i}]" for i in range(len(many))] if several else [""]
    dtype = many[0].dtype
    tables: list[dict[str, Any]] = []
    gaps = []
    own = (
        each_series(one, name, len(many)) if several else [one]
        for name, one in (("inputs", inputs), ("times", times))
    )
    for place, raw, series, given, moments in zip(places, raws, many, *own, strict=True):
        tables.append({})
        for key, name, value in _named(given, f"inputs{place}", keys):
            intake.require_same_index(raw, value, name)
            table = intake.first_rows(intake.as_numbers(value, name), name, len(series))
            if table.ndim > 2 or table.size == 0:
                raise ValueError(f"{name} has shape {table.shape}, but it must be (time,) or (time, columns)")
            tables[-1][key] = cast(table.reshape(len(table), -1), dtype)
        if moments is not None:
            moments = intake.first_rows(
                intake.as_times(moments, f"times{place}"), f"times{place}", len(series)
            )
            gaps.append(namespace(moments).diff(moments.ravel()))
    layouts = [{key: table.shape[1] for key, table in one.items()} for one in tables]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("the series differ in the keys or columns of their inputs")
    u = {key: end_to_end([one[key] for one in tables]) for key in tables[0]}
    return GuessingData(end_to_end(many), u, cast(_mean_gap(gaps), dtype) if gaps else None)


def _named(given: Any, name: str, keys: tuple[str, ...]) -> list[tuple[str, str, Any]]:
    if not isinstance(given, Mapping):
        return [] if given is None else [("", name, given)]
    if unknown := [key for key in given if key not in keys]:
        allowed = f"takes only {', '.join(map(repr, keys))}" if keys else "takes one array or frame"
        raise ValueError(f"{name} has the key {unknown[0]!r}, but this model {allowed}")
    return [(key, f"{name}[{key!r}]", value) for key, value in given.items() if value is not None]


def _mean_gap(gaps: list[Any]) -> Any:
    xp: Any = np if is_concrete(gaps) else jnp
    joined = xp.concatenate(gaps)
    sound = (joined > 0) & xp.isfinite(joined)
    return xp.asarray(ratio(xp.where(sound, joined, 0).sum(), sound.sum().astype(joined.dtype), 1.0))


def weighted_regression(
    y: Float[Array, "time p"], z: Float[Array, "time k"], weights: Float[Array, " time"]
) -> tuple[Float[Array, " p"], Float[Array, "p k"], Float[Array, "time p"]]:
    """Least squares on the complete rows: intercepts, slopes, and residuals that are NaN in the others."""
    xp = namespace(y, z)
    table = xp.concatenate([z, y], 1)
    complete = xp.isfinite(table).all(1)
    weights = xp.where(complete, weights, 0)
    table = xp.where(complete[:, None], table, 0)
    centre = ratio((table.T * weights).sum(1), weights.sum())
    deviations = table - centre
    # A column that is constant but for rounding has no slope.
    varies = (deviations.T**2 * weights).sum(1) > 1e-12 * weights.sum() * centre**2
    products = linalg.gram(xp.where(varies, deviations, 0).T * xp.sqrt(weights))
    k = z.shape[1]
    slopes = linalg.solve_psd(products[:k, :k], products[:k, k:]).T if k else products[:, :0]
    residuals = deviations[:, k:] - linalg.matmul(deviations[:, :k], slopes.T)
    return centre[k:] - (slopes * centre[:k]).sum(1), slopes, xp.where(complete[:, None], residuals, np.nan)
