"""Problems of several objectives, as pymoo defines them, written for NumPy and for JAX.

ZDT is from Zitzler, Deb and Thiele (2000), and DTLZ from Deb, Thiele, Laumanns and Zitzler (2002).
Each function takes `xp` and `x`, with the variables along the first axis. It returns the
objectives and the inequalities (at most 0).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class TradeOff(NamedTuple):
    parts: Callable
    bounds: list


def zdt1(xp, x):
    g = 1 + 9 * x[1:].mean(0)
    return [x[0], g * (1 - xp.sqrt(x[0] / g))], []


def zdt2(xp, x):
    g = 1 + 9 * x[1:].mean(0)
    return [x[0], g * (1 - (x[0] / g) ** 2)], []


def zdt3(xp, x):
    return [x[0], zdt1(xp, x)[0][1] - x[0] * xp.sin(10 * np.pi * x[0])], []


def zdt4(xp, x):
    g = 1 + (10 + x[1:] ** 2 - 10 * xp.cos(4 * np.pi * x[1:])).sum(0)
    return [x[0], g * (1 - xp.sqrt(x[0] / g))], []


def dtlz1(xp, x):
    half = (1 + 100 * (1 + (x[2:] - 0.5) ** 2 - xp.cos(20 * np.pi * (x[2:] - 0.5))).sum(0)) / 2
    return [half * x[0] * x[1], half * x[0] * (1 - x[1]), half * (1 - x[0])], []


def dtlz2(xp, x):
    radius, (up, around) = 1 + ((x[2:] - 0.5) ** 2).sum(0), x[:2] * np.pi / 2
    flat = radius * xp.cos(up)
    return [flat * xp.cos(around), flat * xp.sin(around), radius * xp.sin(up)], []


def dtlz7(xp, x):
    g = 2 + 9 * x[2:].mean(0)
    return [x[0], x[1], 3 * g - (x[:2] * (1 + xp.sin(3 * np.pi * x[:2]))).sum(0)], []


def kursawe(xp, x):
    """Kursawe (1991)."""
    first = -10 * xp.exp(-0.2 * xp.sqrt(x[:-1] ** 2 + x[1:] ** 2)).sum(0)
    return [first, (abs(x) ** 0.8 + 5 * xp.sin(x**3)).sum(0)], []


def osy(xp, x):
    """Osyczka and Kundu (1995)."""
    a, b, c, d, e, f = x
    first = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    g = [1 - (a + b) / 2, (a + b) / 6 - 1, (b - a) / 2 - 1, (a - 3 * b) / 2 - 1]
    return [-first, (x**2).sum(0)], [*g, ((c - 3) ** 2 + d) / 4 - 1, 1 - ((e - 3) ** 2 + f) / 4]


def welded_beam(xp, x):
    """The cost and the deflection of a cantilever (Deb and Sundar 2006)."""
    weld, length, height, width = x
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    arm = xp.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * arm / inertia
    shear = xp.sqrt(direct**2 + twist**2 + direct * twist * length / arm)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    g = [shear / 13600 - 1, 504000 / (width * height**2) / 30000 - 1, (weld - width) / 4.875]
    return [cost, 2.1952 / (width * height**3)], [*g, 1 - buckling / 6000]


def truss2d(xp, x):
    """The volume of two bars, and their stress (Deb and Srinivasan 2006)."""
    long, short = xp.sqrt(16 + x[2] ** 2), xp.sqrt(1 + x[2] ** 2)
    stress = xp.maximum(20 * long / (x[2] * x[0]), 80 * short / (x[2] * x[1]))
    return [x[0] * long + x[1] * short, stress], [stress - 1e5]


def carside(xp, x):
    """A car's weight, and two loads in a side impact (Jain and Deb 2014)."""
    a, b, c, d, e, f, g = x
    force, pillar = 4.72 - 0.5 * d - 0.19 * b * c, 10.58 - 0.674 * a * b - 0.67275 * b
    door = 16.45 - 0.489 * c * g - 0.843 * e * f
    weight = 1.98 + 4.9 * a + 6.67 * b + 6.98 * c + 4.01 * d + 1.78 * e + 1e-5 * f + 2.73 * g
    upper = 0.261 - 0.0159 * a * b - 0.06486 * a - 0.019 * b * g + 0.0144 * c * e + 0.0154464 * f
    middle = 0.214 + 0.00817 * e - 0.0587118 * a + 0.03099 * b * f - 0.018 * b * g + 0.030408 * c
    loads = [
        (1.16 - 0.3717 * b * d - 0.0092928 * c, 1),
        (upper, 0.32),
        (middle - 0.00364 * e * f - 0.018 * b**2, 0.32),
        (0.74 - 0.61 * b - 0.031296 * c - 0.031872 * g + 0.227 * b**2, 0.32),
        (28.98 + 3.818 * c - 4.2 * a * b + 1.27296 * f - 2.68065 * g, 32),
        (33.86 + 2.95 * c - 5.057 * a * b - 3.795 * b - 3.4431 * g + 1.45728, 32),
        (46.36 - 9.9 * b - 4.4505 * a, 32),
        (force, 4),
        (pillar, 9.9),
        (door, 15.7),
    ]
    return [weight, force, (pillar + door) / 2], [load / most - 1 for load, most in loads]


UNIT = [(0.0, 1.0)]
TUNING = {
    "zdt1": TradeOff(zdt1, UNIT * 30),
    "zdt3": TradeOff(zdt3, UNIT * 30),
    "dtlz1": TradeOff(dtlz1, UNIT * 7),
    "dtlz2": TradeOff(dtlz2, UNIT * 10),
    "osy": TradeOff(osy, [(0, 10), (0, 10), (1, 5), (0, 6), (1, 5), (0, 10)]),
    "welded_beam": TradeOff(welded_beam, [(0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)]),
}
HELD_OUT = {
    "zdt2": TradeOff(zdt2, UNIT * 30),
    "zdt4": TradeOff(zdt4, UNIT + [(-5, 5)] * 9),
    "dtlz7": TradeOff(dtlz7, UNIT * 10),
    "kursawe": TradeOff(kursawe, [(-5, 5)] * 3),
    "truss2d": TradeOff(truss2d, [(0, 0.01), (0, 0.01), (1, 3)]),
    "carside": TradeOff(
        carside,
        [(0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.4, 1.2), (0.4, 1.2)],
    ),
}
