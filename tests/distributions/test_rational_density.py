import jax
import numpy as np
import pytest
from scipy import integrate, stats

from filtrax import RationalDensity
from tests.support import close

pytestmark = pytest.mark.slow

X = np.array([-30.0, -1.3, 0.0, 0.4, 2.5, 11.0])


def integral(function, low=-np.inf, high=np.inf):
    return integrate.quad(function, low, high, epsabs=1e-13, epsrel=1e-12, limit=400)[0]


def pair(seed):
    """Two laws of 3 and 5 degrees. Seed 0 gives them the same poles, and seed 1 nearly the same."""
    loc, scale = np.random.default_rng(seed).uniform([[-2], [0.3]], 2, (2, 2))
    if seed < 2:
        loc[1] = loc[0] + seed * 1e-9
        scale[1] = scale[0] * np.sqrt(3 / 5)
    arguments = list(zip((3, 5), loc, scale, strict=True))
    return [RationalDensity.student_t(*one) for one in arguments], [stats.t(*one) for one in arguments]


def test_product_against_quadrature():
    for seed in range(4):
        (f, g), (p, q) = pair(seed)
        joint = f.product(g)
        mass = integral(lambda x, p=p, q=q: p.pdf(x) * q.pdf(x))

        def expect(function, high=np.inf, p=p, q=q, mass=mass):
            return integral(lambda x: function(x) * p.pdf(x) * q.pdf(x), high=high) / mass

        close((joint.mass, joint.density(X), joint.codegree), (mass, p.pdf(X) * q.pdf(X), 10), 1e-12)
        close(
            (joint.mean, joint.moment(4), joint.cdf(0.3)),
            (expect(lambda x: x), expect(lambda x: x**4), expect(np.ones_like, 0.3)),
        )
        close(
            joint.characteristic(-0.7),
            expect(lambda x: np.cos(0.7 * x)) - 1j * expect(lambda x: np.sin(0.7 * x)),
        )
        close(joint.cdf(joint.quantile([1e-4, 0.5, 0.93])), [1e-4, 0.5, 0.93], 1e-12)


def test_convolution_scaling_and_translation_against_quadrature():
    for seed in range(4):
        (f, g), (p, q) = pair(seed)
        law = f.convolve(g).rescale(-1.5).translate(2)
        expected = [integral(lambda u, x=x, p=p, q=q: p.pdf(u) * q.pdf((2 - x) / 1.5 - u)) / 1.5 for x in X]
        close(law.density(X), expected, 1e-11)
        close((law.mass, law.mean, law.var), (1, 2 - 1.5 * (p.mean() + q.mean()), 2.25 * (p.var() + q.var())))
        assert np.isnan(law.moment(3))


def test_a_cauchy_law_has_no_moments():
    law = RationalDensity.cauchy(1, 2)
    assert np.isnan(law.mean) and np.isnan(law.var)
    close(law.markov_parameters(3), (1j - 2) ** np.arange(3))
    close(law.convolve(law).quantile([0.01, 0.75]), stats.cauchy(2, 4).ppf([0.01, 0.75]))


def test_a_mixture_of_far_apart_parts():
    law = RationalDensity.mixture(
        [0.3, 0.7], [RationalDensity.cauchy(-1, 0.1), RationalDensity.student_t(3, 500, 2)]
    )

    def cdf(x):
        return 0.3 * stats.cauchy.cdf(x, -1, 0.1) + 0.7 * stats.t.cdf(x, 3, 500, 2)

    close(cdf(law.quantile([0.1, 0.2999, 0.31, 0.9])), [0.1, 0.2999, 0.31, 0.9])
    assert stats.kstest(law.sample(jax.random.key(0), (500,)), cdf).pvalue > 0.01 and law.codegree == 2


@pytest.mark.parametrize(
    "factors", [[[1, 2, 5], [1, 0, 1], [2, -1, 3]], [[1, -2, 2]] * 3], ids=["distinct", "triple"]
)
def test_from_polynomials(factors):
    top = [3, -6, 3]
    bottom = np.polymul(np.polymul(*factors[:2]), factors[2])
    law = RationalDensity.from_polynomials(top, bottom)
    close((law.density(X), law.codegree), (np.polyval(top, X) / np.polyval(bottom, X), 4), 1e-12)
    assert RationalDensity(law.a, law.b, law.c).codegree == 4


def test_reduction_keeps_within_its_bound():
    law = RationalDensity.cauchy()
    for centre in np.linspace(-1, 1, 7):
        law = law.product(RationalDensity.cauchy(centre, 2))
    x = np.linspace(-6, 6, 101)
    for order in (3, 6, 10):
        small, error = law.reduce(order)
        gap = np.abs(small.density(x) - law.density(x)).max() / law.density(x).max()
        assert small.order == order and gap <= 2 * error + 1e-13 and error < 10.0 ** (2 - order)


def test_a_real_cut_leaves_no_moments():
    law = RationalDensity.student_t(5)
    assert np.isnan(law.reduce(1)[0].var)
    close(law.reduce(3)[0].var, 5 / 3)


def test_far_tails_are_right_or_nan():
    f = RationalDensity.student_t(3)
    p = stats.t(3)
    g = RationalDensity.student_t(5)
    q = stats.t(5)
    x = np.array([-1e9, -1e3, 0.0, 50.0, 1e5, 1e20])
    close(f.product(g).log_prob(x) + np.log(f.product(g).mass), p.logpdf(x) + q.logpdf(x))
    # Far out, a sum is large because its heavier-tailed term is.
    close(f.convolve(g).log_prob(x)[np.array([0, 5])], p.logpdf(x[[0, 5]]))
    law = f.product(g)
    assert np.isnan(law.log_tails(1e3)[1]) and abs(law.cdf(1e3) - 1) < 1e-13  # the quadrature's bound
    apart = f.product(g.translate(1e7))
    assert np.isnan([apart.mass, apart.mean, apart.var, *apart.quantile([0.1, 0.5, 0.9])]).all()
    between = RationalDensity.mixture([0.5, 0.5], [f, g.translate(2e5)])
    assert np.isnan(between.log_prob(x)[4]) and between.density(x)[4] == 0


def test_a_root_of_the_density_is_not_lost():
    assert RationalDensity.from_polynomials([1, 0, 0], [1, 0, 2, 0, 1]).log_prob(0.0) < -30


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RationalDensity.student_t(4), "df is 4.*even degree"),
        (lambda: RationalDensity.from_polynomials([1], [1, 0, -1]), "real root at -?1"),
        (lambda: RationalDensity.from_polynomials([1], np.poly([2, 2, 2, 2])), "real root"),
        (lambda: RationalDensity.from_polynomials([1, 0, -1], [1, 0, 2, 0, 1]), "negative near 0"),
        (lambda: RationalDensity.from_polynomials([1, 0, 1], [1, 0, 2]), "finite mass"),
        (lambda: RationalDensity([[1j]], [1], [1]), "real pole"),
        (lambda: RationalDensity([[-1]], [1 + 1j], [1]), "negative"),
        (lambda: RationalDensity.cauchy(0, -1), "scale is -1"),
        (lambda: RationalDensity.cauchy().rescale(0), "factor is 0"),
    ],
)
def test_what_is_no_density_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_float32_says_how_to_turn_float64_on(float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        RationalDensity.cauchy()
