"""Simulation studies that a config's `[study]` table can name by its `kind`."""

from typing import Any

from filtrax.cli.studies.filter_error import FilterErrors
from filtrax.cli.studies.mixture_path import MixturePath
from filtrax.cli.studies.outlier import Outlier
from filtrax.cli.studies.parameter_posterior import ParameterPosterior
from filtrax.cli.studies.particle_error import ParticleError
from filtrax.cli.studies.plug_in_error import PlugInError
from filtrax.cli.studies.posterior_variance import PosteriorVariance
from filtrax.cli.studies.recovery import Recovery
from filtrax.io.schema import validated
from filtrax.io.specs import lookup

KINDS: dict[str, Any] = {
    "recovery": Recovery,
    "plug_in_error": PlugInError,
    "parameter_posterior": ParameterPosterior,
    "outlier": Outlier,
    "filter_error": FilterErrors,
    "posterior_variance": PosteriorVariance,
    "particle_error": ParticleError,
    "mixture_path": MixturePath,
}


def read_study(table: dict[str, Any]) -> Any:
    """The study's settings, which have `run(config, report)`."""
    settings = {key: value for key, value in table.items() if key != "kind"}
    return validated(lookup(KINDS, table.get("kind"), "study.kind"), settings, "in [study]")
