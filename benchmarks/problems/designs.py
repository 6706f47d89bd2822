"""Constrained problems: g01 to g13 of CEC 2006 (Liang et al.), and two engineering designs.

Each function takes `xp` and `x`, with the variables along the first axis, and returns the
objective, the inequalities (at most 0) and the equalities. The minima are those with the
equalities met exactly; CEC 2006 lists slightly lower ones, as it allows them an error of 1e-4.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Design(NamedTuple):
    parts: Callable
    bounds: list
    minimum: float
    integrality: list | None = None


def g01(xp, x):
    f = 5 * (x[:4] - x[:4] ** 2).sum(0) - x[4:].sum(0)
    g = [2 * (x[i] + x[j]) + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    g += [x[9 + i] - 8 * x[i] for i in range(3)]
    return f, g + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)], []


def g02(xp, x):
    squares = xp.cos(x) ** 2
    norm = xp.sqrt((np.arange(1, 21) * x.T**2).sum(-1))
    f = -abs((squares**2).sum(0) - 2 * squares.prod(0)) / norm
    return f, [0.75 - x.prod(0), x.sum(0) - 150], []


def g03(xp, x):
    return -(10**5) * x.prod(0), [], [(x**2).sum(0) - 1]


def g04(xp, x):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    f = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return f, [-u, u - 92, 90 - v, v - 110, 20 - w, w - 25], []


def g05(xp, x):
    a, b, c, d = x

    def flow(p, q):
        return 1000 * (xp.sin(p - 0.25) + xp.sin(q - 0.25))

    h = [flow(-c, -d) + 894.8 - a, flow(c, c - d) + 894.8 - b, flow(d, d - c) + 1294.8]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [c - d - 0.55, d - c - 0.55], h


def g06(xp, x):
    a, b = x
    g = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, g, []


def g07(xp, x):
    a, b, c, d, e, p, q, r, s, t = x
    f = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    f += 2 * (p - 1) ** 2 + 5 * q**2 + 7 * (r - 11) ** 2 + 2 * (s - 10) ** 2 + (t - 7) ** 2 + 45
    g = [
        4 * a + 5 * b - 3 * q + 9 * r - 105,
        10 * a - 8 * b - 17 * q + 2 * r,
        -8 * a + 2 * b + 5 * s - 2 * t - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * p,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - p - 30,
        -3 * a + 6 * b + 12 * (s - 8) ** 2 - 7 * t,
    ]
    return f, g, []


def g08(xp, x):
    a, b = x
    f = -(xp.sin(2 * np.pi * a) ** 3) * xp.sin(2 * np.pi * b) / (a**3 * (a + b))
    return f, [a**2 - b + 1, 1 - a + (b - 4) ** 2], []


def g09(xp, x):
    a, b, c, d, e, p, q = x
    f = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    f += 7 * p**2 + q**4 - 4 * p * q - 10 * p - 8 * q
    g = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * p**2 - 8 * q - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * p - 11 * q,
    ]
    return f, g, []


def g10(xp, x):
    a, b, c, d, e, p, q, r = x
    g = [
        0.0025 * (d + p) - 1,
        0.0025 * (e + q - d) - 1,
        0.01 * (r - e) - 1,
        -a * p + 833.33252 * d + 100 * a - 83333.333,
        -b * q + 1250 * e + b * d - 1250 * d,
        -c * r + 1250000 + c * e - 2500 * e,
    ]
    return a + b + c, g, []


def g11(xp, x):
    return x[0] ** 2 + (x[1] - 1) ** 2, [], [x[1] - x[0] ** 2]


def g12(xp, x):
    nearest_centre = xp.clip(xp.round(x), 1, 9)  # of 729 balls
    return ((x - 5) ** 2).sum(0) / 100 - 1, [((x - nearest_centre) ** 2).sum(0) - 0.0625], []


def g13(xp, x):
    a, b, c, d, e = x
    return xp.exp(x.prod(0)), [], [(x**2).sum(0) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def vessel(xp, x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    f = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    f += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return f, [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume], []


def spring(xp, x):
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    g = [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (coil + wire) / 1.5 - 1,
    ]
    return (turns + 2) * coil * wire**2, g, []


DESIGNS = [
    Design(g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15.0),
    Design(g02, [(0, 10)] * 20, -0.80361910),
    Design(g03, [(0, 1)] * 10, -1.0),
    Design(g04, [(78, 102), (33, 45)] + [(27, 45)] * 3, -30665.538672),
    Design(g05, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 5126.4981),
    Design(g06, [(13, 100), (0, 100)], -6961.813876),
    Design(g07, [(-10, 10)] * 10, 24.30620907),
    Design(g08, [(0, 10)] * 2, -0.09582504),
    Design(g09, [(-10, 10)] * 7, 680.63005737),
    Design(g10, [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5, 7049.24802),
    Design(g11, [(-1, 1)] * 2, 0.75),
    Design(g12, [(0, 10)] * 3, -1.0),
    Design(g13, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, 0.0539498),
    Design(vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714335, [True, True, False, False]),
    Design(spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.01266523),
]
