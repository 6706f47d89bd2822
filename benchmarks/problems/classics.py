"""Classic small test functions, in the order of their names, with their published minima.

The formulas and boxes are those of Jamil and Yang's survey (2013) and of Surjanovic and Bingham's
library. Every other one is for tuning. They take NumPy's and JAX's arrays alike.
"""

import numpy as np

from benchmarks.problems.functions import Problem

PI = np.pi
CLASSICS = []


def classic(bounds, minimum, n=2):
    """Register `formula(xp, *variables)`. One pair of bounds serves all `n` variables."""

    def register(formula):
        def fun(x):
            return formula(x.__array_namespace__(), *x)

        box = np.broadcast_to(np.array(bounds, float), (n, 2))
        CLASSICS.append(Problem(formula.__name__, fun, box, (), minimum))
        return formula

    return register


@classic((-32.768, 32.768), 0)
def ackley(xp, x, y):
    waves = xp.exp((xp.cos(2 * PI * x) + xp.cos(2 * PI * y)) / 2)
    return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt((x**2 + y**2) / 2)) - waves


@classic([(-1, 2), (-1, 1)], -2.0218068)
def adjiman(xp, x, y):
    return xp.cos(x) * xp.sin(y) - x / (y**2 + 1)


@classic((-10, 10), 0)
def alpine(xp, x, y):
    return abs(x * xp.sin(x) + 0.1 * x) + abs(y * xp.sin(y) + 0.1 * y)


@classic((-500, 500), 1)
def bartels_conn(xp, x, y):
    return abs(x**2 + y**2 + x * y) + abs(xp.sin(x)) + abs(xp.cos(y))


@classic((-4.5, 4.5), 0)
def beale(xp, x, y):
    return (1.5 - x + x * y) ** 2 + (2.25 - x + x * y**2) ** 2 + (2.625 - x + x * y**3) ** 2


@classic((-2 * PI, 2 * PI), -106.764537)
def bird(xp, x, y):
    first = xp.sin(x) * xp.exp((1 - xp.cos(y)) ** 2)
    return first + xp.cos(y) * xp.exp((1 - xp.sin(x)) ** 2) + (x - y) ** 2


@classic((-100, 100), 0)
def bohachevsky(xp, x, y):
    return x**2 + 2 * y**2 - 0.3 * xp.cos(3 * PI * x) - 0.4 * xp.cos(4 * PI * y) + 0.7


@classic((-10, 10), 0)
def booth(xp, x, y):
    return (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2


@classic([(-5, 10), (0, 15)], 0.39788736)
def branin(xp, x, y):
    valley = y - 5.1 / (4 * PI**2) * x**2 + 5 / PI * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * PI)) * xp.cos(x) + 10


@classic([(-3, 3), (-2, 2)], -1.0316285)
def camel_six_humps(xp, x, y):
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


@classic((-5, 5), 0)
def camel_three_humps(xp, x, y):
    return 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2


@classic((-10, 10), -24.1568155)
def carrom_table(xp, x, y):
    return -((xp.cos(x) * xp.cos(y) * xp.exp(abs(1 - xp.hypot(x, y) / PI))) ** 2) / 30


@classic((-10, 10), 0, 4)
def colville(xp, a, b, c, d):
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + (c - 1) ** 2 + 90 * (c**2 - d) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


@classic((-10, 10), -2.0626119)
def cross_in_tray(xp, x, y):
    return -1e-4 * (abs(xp.sin(x) * xp.sin(y) * xp.exp(abs(100 - xp.hypot(x, y) / PI))) + 1) ** 0.1


@classic((-10, 10), 0, 4)
def dixon_price(xp, *x):
    return (x[0] - 1) ** 2 + sum((i + 1) * (2 * x[i] ** 2 - x[i - 1]) ** 2 for i in range(1, 4))


@classic((-5.12, 5.12), -1)
def drop_wave(xp, x, y):
    return -(1 + xp.cos(12 * xp.hypot(x, y))) / ((x**2 + y**2) / 2 + 2)


@classic((-100, 100), -1)
def easom(xp, x, y):
    return -xp.cos(x) * xp.cos(y) * xp.exp(-((x - PI) ** 2) - (y - PI) ** 2)


@classic((-5, 5), 0)
def egg_crate(xp, x, y):
    return x**2 + y**2 + 25 * (xp.sin(x) ** 2 + xp.sin(y) ** 2)


@classic((-512, 512), -959.64066)
def eggholder(xp, x, y):
    first = (y + 47) * xp.sin(xp.sqrt(abs(y + x / 2 + 47)))
    return -first - x * xp.sin(xp.sqrt(abs(x - y - 47)))


@classic((-10, 10), 0)
def freudenstein_roth(xp, x, y):
    return (x - 13 + ((5 - y) * y - 2) * y) ** 2 + (x - 29 + ((y + 1) * y - 14) * y) ** 2


@classic((-2, 2), 3)
def goldstein_price(xp, x, y):
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


@classic((-600, 600), 0)
def griewank(xp, x, y):
    return (x**2 + y**2) / 4000 - xp.cos(x) * xp.cos(y / 2**0.5) + 1


@classic((0, 1), -3.8627798, 3)
def hartmann(xp, *x):
    widths = [(3, 10, 30), (0.1, 10, 35), (3, 10, 30), (0.1, 10, 35)]
    centres = [(3689, 1170, 2673), (4699, 4387, 7470), (1091, 8732, 5547), (381, 5743, 8828)]
    squares = (np.array(widths) * (xp.stack(x) - np.array(centres) / 1e4) ** 2).sum(1)
    return -(np.array([1, 1.2, 3, 3.2]) * xp.exp(-squares)).sum()


@classic((-5, 5), 0)
def himmelblau(xp, x, y):
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


@classic((-10, 10), -19.208503)
def holder_table(xp, x, y):
    return -abs(xp.sin(x) * xp.cos(y) * xp.exp(abs(1 - xp.hypot(x, y) / PI)))


@classic([(0, 5), (0, 6)], -2.3458116)
def hosaki(xp, x, y):
    return (1 - 8 * x + 7 * x**2 - 7 * x**3 / 3 + x**4 / 4) * y**2 * xp.exp(-y)


@classic((-1, 1), 124.36218)
def jennrich_sampson(xp, x, y):
    i = np.arange(1, 11)
    return ((2 + 2 * i - xp.exp(i * x) - xp.exp(i * y)) ** 2).sum()


@classic((-10, 10), 0)
def levy_13(xp, x, y):
    first = xp.sin(3 * PI * x) ** 2 + (x - 1) ** 2 * (1 + xp.sin(3 * PI * y) ** 2)
    return first + (y - 1) ** 2 * (1 + xp.sin(2 * PI * y) ** 2)


@classic((-10, 10), 0)
def matyas(xp, x, y):
    return 0.26 * (x**2 + y**2) - 0.48 * x * y


@classic([(-1.5, 4), (-3, 4)], -1.9132230)
def mccormick(xp, x, y):
    return xp.sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1


@classic((0, PI), -1.8013034)
def michalewicz(xp, x, y):
    return -xp.sin(x) * xp.sin(x**2 / PI) ** 20 - xp.sin(y) * xp.sin(2 * y**2 / PI) ** 20


@classic((-4, 5), 0, 4)
def powell(xp, a, b, c, d):
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


@classic((-10, 10), 0.9)
def price_2(xp, x, y):
    return 1 + xp.sin(x) ** 2 + xp.sin(y) ** 2 - 0.1 * xp.exp(-(x**2) - y**2)


@classic((-5.12, 5.12), 0)
def rastrigin(xp, x, y):
    return 20 + x**2 + y**2 - 10 * xp.cos(2 * PI * x) - 10 * xp.cos(2 * PI * y)


@classic((-5, 10), 0)
def rosenbrock(xp, x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


@classic((-100, 100), 0)
def salomon(xp, x, y):
    return 1 - xp.cos(2 * PI * xp.hypot(x, y)) + 0.1 * xp.hypot(x, y)


@classic((-100, 100), 0)
def schaffer_2(xp, x, y):
    return 0.5 + (xp.sin(x**2 - y**2) ** 2 - 0.5) / (1 + 0.001 * (x**2 + y**2)) ** 2


@classic((-500, 500), -837.96577)
def schwefel(xp, x, y):
    return -x * xp.sin(xp.sqrt(abs(x))) - y * xp.sin(xp.sqrt(abs(y)))


@classic((0, 10), -10.153200, 4)
def shekel_5(xp, *x):
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]])
    squares = ((xp.stack(x) - centres) ** 2).sum(1)
    return -(1 / (squares + np.array([0.1, 0.2, 0.2, 0.4, 0.4]))).sum()


@classic((-10, 10), -186.73091)
def shubert(xp, x, y):
    i = np.arange(1, 6)
    return (i * xp.cos((i + 1) * x + i)).sum() * (i * xp.cos((i + 1) * y + i)).sum()


@classic((-5, 5), -78.332331)
def styblinski_tang(xp, x, y):
    return sum(v**4 - 16 * v**2 + 5 * v for v in (x, y)) / 2


@classic((-10, 10), -3.3068686)
def trefethen(xp, x, y):
    first = xp.exp(xp.sin(50 * x)) + xp.sin(60 * xp.exp(y)) + xp.sin(70 * xp.sin(x))
    return first + xp.sin(xp.sin(80 * y)) - xp.sin(10 * (x + y)) + (x**2 + y**2) / 4


@classic((-36, 36), -50, 6)
def trid(xp, *x):
    return sum((v - 1) ** 2 for v in x) - sum(x[i] * x[i - 1] for i in range(1, 6))


@classic((-5, 10), 0)
def zakharov(xp, x, y):
    return x**2 + y**2 + (x / 2 + y) ** 2 + (x / 2 + y) ** 4


TUNING, HELD_OUT = CLASSICS[::2], CLASSICS[1::2]
