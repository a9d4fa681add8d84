"""Realisations from formulas and polynomials, and the checks on one given outright. NumPy throughout."""

import math

import numpy as np

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]
_ROUNDING = 1e3 * np.finfo(float).eps


def student_t(df: int) -> Triple:
    """The Fourier transform is `exp(-s)` times a Bessel polynomial in `s = sqrt(df) t`: one Jordan block."""
    degree = df // 2
    weights = [math.comb(degree, j) * 2**j / math.comb(2 * degree, j) for j in range(degree + 1)]
    a = math.sqrt(df) * (np.eye(degree + 1, k=-1) - np.eye(degree + 1))
    return a.astype(complex), np.eye(degree + 1, dtype=complex)[0], np.array(weights, complex)


def from_polynomials(numerator: np.ndarray, denominator: np.ndarray) -> tuple[Triple, float, float, int]:
    """The triple, location, scale and codegree. Coefficients come highest power first."""
    for name, values in (("numerator", numerator), ("denominator", denominator)):
        if values.ndim != 1 or not np.isfinite(values).all() or not values.any():
            raise ValueError(
                f"{name} must be a vector of finite coefficients, highest power first, not all zero"
            )
    top, bottom = (
        np.polynomial.Polynomial(np.trim_zeros(part, "f")[::-1]) for part in (numerator, denominator)
    )
    roots = bottom.roots().astype(complex)
    size = np.polynomial.Polynomial(np.abs(bottom.coef))
    # A repeated real root comes out slightly complex, so the test is on the value beneath it.
    if (
        real := np.abs(bottom(roots.real)) <= _ROUNDING * size(np.abs(roots.real))
    ).any() or bottom.degree() % 2:
        where = roots.real[real.argmax()]
        raise ValueError(
            f"denominator has a real root at {where:.6g}: a real pole, where the function has no integral"
        )
    if (codegree := bottom.degree() - top.degree()) < 2:
        raise ValueError(
            f"denominator's degree exceeds numerator's by {codegree}, but a finite mass needs 2 or more"
        )
    turns = np.r_[0, top.deriv().roots().real] if top.degree() > 1 else np.zeros(1)
    signed = np.sign(bottom.coef[-1]) * top
    negative = signed(turns) < -_ROUNDING * np.polynomial.Polynomial(np.abs(top.coef))(np.abs(turns))
    if negative.any() or signed.coef[-1] < 0 or top.degree() % 2:
        where = f"near {turns[negative.argmax()]:.6g}" if negative.any() else "in its tail"
        raise ValueError(f"the density is negative {where}")

    upper = roots[roots.imag > 0]
    loc = upper.real.mean()
    scale = upper.imag.mean()
    identity = np.eye(len(upper))
    # A function of this bidiagonal matrix holds its divided differences, which repeated roots do not upset.
    nodes = np.diag(upper) + scale * np.eye(len(upper), k=1)
    b = sum(
        coefficient * np.linalg.matrix_power(nodes, power)[:, -1]
        for power, coefficient in enumerate(top.coef)
    )
    for root in upper:
        b = np.linalg.solve(nodes - root.conjugate() * identity, b)
    b = 2j * math.pi * b / (bottom.coef[-1] * scale ** (len(upper) - 1))
    return (1j * (nodes - loc * identity) / scale, b, identity[0].astype(complex)), loc, scale, codegree


def checked_codegree(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> int:
    """The codegree of a triple, once it is seen to be a density up to its mass."""
    if a.ndim != 2 or a.shape != b.shape * 2 or b.shape != c.shape or not a.size:
        raise ValueError(
            f"a, b and c have shapes {a.shape}, {b.shape} and {c.shape}, but must be (n, n), (n,) and (n,)"
        )
    poles = np.linalg.eigvals(a)
    if poles.real.max() >= 0:
        raise ValueError(
            f"a has the eigenvalue {poles[poles.real.argmax()]:.6g}, but each needs a negative real part: "
            "otherwise the function has a real pole, or is no summand"
        )
    offsets = np.tan(np.linspace(-1, 1, 201) * 1.57)
    points = (poles.imag[:, None] + poles.real[:, None] * offsets).ravel()
    summand = np.array([c @ np.linalg.solve(1j * point * np.eye(len(a)) - a, b) for point in points])
    if (negative := summand.real < -1e-9 * np.abs(summand)).any():
        raise ValueError(f"the density is negative near {points[negative.argmax()]:.6g}")
    for power in range(2 * len(a)):
        vector = np.linalg.matrix_power(a, power) @ b
        bound = np.linalg.matrix_power(np.abs(a), power) @ np.abs(b)
        if abs(((c @ vector) * (-1j) ** (power + 1)).real) > 1e-10 * (np.abs(c) @ bound):
            if power % 2 == 0:
                raise ValueError("the density is negative in one tail")
            return power + 1
    raise ValueError("the density is zero everywhere")
