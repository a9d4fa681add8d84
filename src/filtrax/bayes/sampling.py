"""`posterior`: draws of a model's parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

from jaxtyping import PRNGKeyArray

from filtrax.bayes.chains import Sampler
from filtrax.bayes.density import Target
from filtrax.bayes.kernels import require_blackjax
from filtrax.bayes.result import Posterior
from filtrax.core.compiling import is_eager
from filtrax.core.model import Method, Model
from filtrax.core.parameters import require_count
from filtrax.core.shell import Call, require_key
from filtrax.fitting.fit import FitWarning
from filtrax.host.cores import core_count

_WARMUP_OF_NUTS = 300
_WARMUP_OF_METROPOLIS = 1000
# R-hat halves each chain, and an autocorrelation needs a few draws in each half.
_LEAST_DRAWS = 8


def posterior(
    model: Model,
    y: Any,
    key: PRNGKeyArray,
    priors: Mapping[str, Any],
    draws: int = 1000,
    chains: int = 4,
    *,
    fixed: Any = None,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
    warmup: int | None = None,
    acceptance: float = 0.8,
    cores: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw a model's parameters from their posterior, with the hidden states integrated out by the filter.

    The sampler is BlackJAX's NUTS, which `pip install "filtrax[bayes]"` brings. Under a random method such as
    `Particle` it is pseudo-marginal Metropolis. A `FitWarning` says if the draws should not be trusted.

    Args:
        model: Gives the structure and the values of what is held. The chains begin round the mode that is
            found by climbing from it; under a random method, round the model itself.
        y: One series, or a list of series that share the parameters.
        key: A random key. The same key gives the same draws.
        priors: From the name of each free parameter, as `fixed` names it, to anything with a `log_prob` in
            the parameter's natural units. Its mass outside the parameter's range is cut off.
        draws: How many to keep from each chain.
        chains: How many chains to run.
        fixed: What to hold, as for `fit`.
        inputs: Covariates, as for `fit`.
        times: The observations' times, as for `fit`.
        method: The filter that computes the likelihood.
        warmup: How many transitions of each chain go to tuning: by default 300, or 1,000 of Metropolis.
        acceptance: The rate that NUTS tunes its step for. Raise it if transitions diverge.
        cores: The most CPU cores for the chains to use, as for `fit`. It does not affect the draws.
        progress: Whether to show a bar. By default, only a long run in a terminal or notebook does.

    Returns:
        The `draws`, with `forecast` and `smooth` averaged over them. Print it for a summary.

    Example:
        >>> vague = fx.distributions.LogNormal(8.0, 2.0)
        >>> priors = {"process_cov": vague, "observation_cov": vague}
        >>> level = fx.LinearGaussian.local_level(1e3, 1e4)
        >>> found = fx.posterior(level, fx.datasets.nile(), jax.random.key(0), priors)
        >>> print(found.draws.observation_cov.shape, f"{found.draws.observation_cov.mean():.1e}")
        (4, 1000) 1.5e+04

    References:
        Hoffman and Gelman (2014), The No-U-Turn sampler, *Journal of Machine Learning Research* 15,
        1593-1623.

        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods, *Journal of the
        Royal Statistical Society B* 72, 269-342.
    """
    require_blackjax()
    if not is_eager((model, y, key, inputs, times, method)):
        raise ValueError("posterior tunes its chains in Python, so it takes no transform; log_density does")
    key = require_key(key)
    draws = require_count("draws", draws, _LEAST_DRAWS)
    chains = require_count("chains", chains)
    if isinstance(acceptance, bool) or not isinstance(acceptance, float) or not 0 < acceptance < 1:
        raise ValueError(f"acceptance is {acceptance!r}, but it must lie strictly between 0 and 1")
    cores = core_count(cores)
    target = Target.of(model, y, priors, fixed, inputs, times, method)
    if warmup is None:
        warmup = _WARMUP_OF_METROPOLIS if target.problem.traits.noisy else _WARMUP_OF_NUTS
    warmup = require_count("warmup", warmup, 0)
    run = Sampler(target, key, chains, acceptance).run(warmup, draws, cores, progress)
    result = Posterior(target, run, Call(model, y, inputs, times, method))
    for doubt in result.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return result
