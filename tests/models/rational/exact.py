"""The filter and smoother by partial fractions in many digits, with nothing cut.

A function is a dict from each pole `p` above the real line to its coefficients `r`. Its value is the sum of
`r[k] / (x - p) ** (k + 1)` and of the conjugates. Poles that differ must not coincide.
"""

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, slots=True)
class Number:
    real: Decimal
    imag: Decimal = Decimal(0)

    def __add__(self, other):
        return Number(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other):
        return Number(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other):
        return Number(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def conjugate(self):
        return Number(self.real, -self.imag)

    def inverse(self):
        return self.conjugate() * (1 / (self.real**2 + self.imag**2))


ZERO = Number(Decimal(0))
ONE = Number(Decimal(1))
UNIT = Number(Decimal(0), Decimal(1))


def student(df, loc, scale):
    """Up to a factor, `((x - pole) * (x - conjugate)) ** -power`."""
    pole = Number(Decimal(loc), Decimal(scale) * Decimal(df).sqrt())
    power = (df + 1) // 2
    f = {pole: taylor({pole.conjugate(): [ZERO] * (power - 1) + [ONE]}, pole, power)[::-1]}
    return {pole: [r * (1 / integral(f, 0)) for r in f[pole]]}


def taylor(terms, at, count):
    """The first coefficients about `at` of a sum of partial fractions."""
    series = [ZERO] * count
    for pole, coefficients in terms.items():
        inverse = (at - pole).inverse()
        leading = ONE
        for k, r in enumerate(coefficients):
            leading *= inverse
            term = r * leading
            for j in range(count):
                series[j] += term
                term *= inverse * (Decimal(-k - j - 1) / (j + 1))
    return series


def mirrored(f):
    return {pole.conjugate(): [r.conjugate() for r in rs] for pole, rs in f.items()}


def product(f, g):
    joint = {}
    for one, other in ((f, g), (g, f)):
        for pole, rs in one.items():
            series = taylor(other | mirrored(other), pole, len(rs))
            joint[pole] = [sum(map(Number.__mul__, rs[k:], series), ZERO) for k in range(len(rs))]
    return joint


def affine(f, factor, shift=0):
    """The law of `factor * x + shift`."""
    factor = Decimal(factor)
    sign = Decimal(1).copy_sign(factor)
    f = {
        p * factor + Decimal(shift): [r * (sign * factor**k) for k, r in enumerate(rs)] for p, rs in f.items()
    }
    return f if factor > 0 else mirrored(f)


def convolution(f, noise):
    ((shift, ns),) = noise.items()
    result = {}
    for pole, rs in f.items():
        sums = result[pole + shift] = [ZERO] * (len(rs) + len(ns) - 1)
        for j, n in enumerate(ns):
            for k, r in enumerate(rs):
                sums[j + k] += r * n * UNIT * math.comb(j + k, j)
    return result


def integral(f, order):
    """That of `x ** order * f(x)`, over `2 pi`."""
    total = ZERO
    for pole, rs in f.items():
        for k, r in enumerate(rs[: order + 1]):
            total += math.prod([pole] * (order - k), start=r) * math.comb(order, k)
    return -total.imag


def moments(f):
    """NaN if the tails are Cauchy's, which shows in the residues at infinity."""
    tail = sum((rs[0] * p + (rs[1] if rs[1:] else ZERO) for p, rs in f.items()), ZERO).real
    if abs(tail) > abs(integral(f, 0)).scaleb(-decimal.getcontext().prec // 2):
        return np.nan, np.nan
    mean = integral(f, 1) / integral(f, 0)
    return float(mean), float(integral(f, 2) / integral(f, 0) - mean**2)


class Law(NamedTuple):
    f: dict
    digits: int

    def moments(self):
        with decimal.localcontext(prec=self.digits):
            return moments(self.f)

    def density(self, points):
        with decimal.localcontext(prec=self.digits):
            values = [taylor(self.f, Number(Decimal(x)), 1)[0].real / integral(self.f, 0) for x in points]
        return np.array(values, float) / np.pi


def solve(transition, observation, initial, process, noise, y, digits=400):
    """The log-likelihood, and the laws of each kind. The model's are given as `(df, loc, scale)`."""
    with decimal.localcontext(prec=digits):
        shock = student(*process)
        slope = 1 / Decimal(observation)
        seen = [None if v != v else affine(student(*noise), -slope, slope * Decimal(v)) for v in y]
        predicted = [student(*initial)]
        filtered = []
        for likelihood in seen:
            filtered.append(product(predicted[-1], likelihood) if likelihood else predicted[-1])
            predicted.append(convolution(affine(filtered[-1], transition), shock))
        smoothed = []
        later = None
        for law, likelihood in zip(filtered[::-1], seen[::-1], strict=True):
            later = later and affine(convolution(later, affine(shock, -1)), 1 / Decimal(transition))
            smoothed.insert(0, product(law, later) if later else law)
            later = product(later, likelihood) if later and likelihood else later or likelihood
        count = sum(one is not None for one in seen)
        loglik = float(integral(filtered[-1], 0).ln()) - count * math.log(2 * math.pi * abs(observation))
        laws = {"predicted": predicted[:-1], "filtered": filtered, "smoothed": smoothed}
        return loglik, {name: [Law(f, digits) for f in kind] for name, kind in laws.items()}
