"""Designs and fits in plain NumPy, as a simulator's user would pose them.

Settings are tuned on `TUNING_DESIGNS` and `TUNING_FITS` alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.special

TURN = 2 * np.pi


class Design(NamedTuple):
    fun: Callable
    bounds: list
    constraints: Callable | None = None  # at most 0


def dampers(x):
    """The highest resonance of a building of three storeys, with a damper on each."""
    frequencies, mass = np.linspace(0.2, 2.2, 120)[:, None], 0.03
    stiffness = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    link = mass * (x[:3] ** 2 + 2j * x[3:] * x[:3] * frequencies)
    inertia = frequencies**2 * (1 + mass * link / (link - mass * frequencies**2))
    dynamic = stiffness * (1 + 0.02j * frequencies[..., None]) - inertia[..., None] * np.eye(3)
    return np.log(np.abs(np.linalg.solve(dynamic, np.ones((120, 3, 1)))).max())


def antenna(x):
    """The highest side lobe, in decibels, of five pairs of elements at any distances."""
    sines = np.linspace(0.2, 1, 200)[:, None]
    return 20 * np.log10(np.abs(np.cos(TURN * x * sines).mean(1)).max())


def controller(x):
    """A PID controller of a plant with a delay: the error after a step, and a cost of fragility."""
    s = 1j * np.geomspace(1e-3, 30, 300)
    loop = (x[0] + x[1] / s + x[2] * s / (1 + 0.1 * s)) * np.exp(-s) / (1 + 2 * s) ** 2
    sensitivity = 1 / (1 + loop)
    if abs(np.unwrap(np.angle(1 + loop))[-1]) > np.pi:  # unstable
        return 100 + np.abs(loop[200])
    error = np.trapezoid(np.abs(sensitivity / s) ** 2, s.imag) / np.pi
    return error + 3 * max(np.abs(sensitivity).max() - 1.6, 0)


def spring(x):
    """The weight of a coil spring (Arora 1989)."""
    return (x[2] + 2) * x[1] * x[0] ** 2


def spring_limits(x):
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return np.array(
        [
            1 - coil**3 * turns / (71785 * wire**4),
            stress + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ]
    )


def coating(x):
    """The mean reflectance, in per cent, of glass under five layers."""
    wavelengths = np.linspace(400, 750, 36)
    admittance = np.full(36, 1.52 + 0j)
    for index, thickness in zip((1.38, 2.1, 1.38, 2.1, 1.38), x, strict=True):
        slope = 1j * np.tan(TURN * index * thickness / wavelengths)
        admittance = (admittance + index * slope) / (1 + admittance * slope / index)
    return 100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2)


def wind_farm(x):
    """The share of the power, in per cent, that five turbines lose in each other's wakes."""
    places = np.append(x[:4] + 1j * x[4:], 0)
    winds = np.linspace(0, TURN, 24, endpoint=False)
    gaps = (places[:, None] - places)[None] * np.exp(-1j * winds)[:, None, None]
    widths = 0.35 + 0.04 * np.abs(gaps.real)
    deficits = (gaps.real > 0) * 0.1 / widths**2 * np.exp(-0.5 * (gaps.imag / widths) ** 2)
    speeds = 1 - np.minimum(np.sqrt((deficits**2).sum(2)), 1)
    return 100 * (1 - np.average((speeds**3).mean(1), weights=1.2 + np.cos(winds - 1)))


def ladder_filter(x):
    """How far, in decibels, an LC low-pass filter of five elements misses its mask."""
    s = 1j * np.append(np.linspace(0.05, 1, 30), np.linspace(1.8, 3, 10))
    voltage, current = np.ones_like(s), np.ones_like(s)
    for at, element in enumerate(x):
        if at % 2:
            voltage = voltage + s * element * current
        else:
            current = current + s * element * voltage
    loss = 20 * np.log10(np.abs(voltage + current) / 2)
    return max(loss[:30].max(), (32 - loss[30:].min()) / 10)


def dosing(x):
    """The worst departure of a drug's level from its aim, with the times and sizes of 3 doses."""
    hours = np.linspace(2, 24, 89)[:, None]
    since = np.maximum(hours - x[:3], 0)
    level = (x[3:] * (np.exp(-0.12 * since) - np.exp(-0.9 * since))).sum(1)
    return np.abs(level - 10).max()


def welded_beam(x):
    """The cost of a welded beam (Ragsdell and Phillips 1976)."""
    return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])


def welded_beam_limits(x):
    weld, length, height, width = x
    radius = np.hypot(length / 2, (weld + height) / 2)
    polar = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (np.sqrt(2) * weld * length), 6000 * (14 + length / 2) * radius / polar
    shear = np.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 102372.4 * (1 - 0.0282346 * height) * height * width**3
    return np.array(
        [
            shear / 13600 - 1,
            16.8 / (width * height**2) - 1,
            weld - width,
            8.7808 / (height**3 * width) - 1,
            1 - buckling / 6000,
        ]
    )


TUNING_DESIGNS = {
    "three dampers": Design(dampers, [(0.2, 2.2)] * 3 + [(0.01, 0.5)] * 3),
    "an antenna": Design(antenna, [(0, 4)] * 5),
    "a controller": Design(controller, [(0, 5), (0.01, 2), (0, 5)]),
    "a spring": Design(spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)], spring_limits),
}
HELD_OUT_DESIGNS = {
    "a coating": Design(coating, [(0, 250)] * 5),
    "a wind farm": Design(wind_farm, [(-4, 4)] * 8),
    "a filter": Design(ladder_filter, [(0.1, 4)] * 5),
    "a dosing plan": Design(dosing, [(0, 24)] * 3 + [(0, 30)] * 3),
    "a welded beam": Design(
        welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], welded_beam_limits
    ),
}


class Calibration(NamedTuple):
    model: Callable
    truth: list
    bounds: list
    noise: float

    def posed(self) -> tuple[Callable, float]:
        """The residuals from seeded data, and their least sum of squares near the truth."""
        clean = self.model(np.array(self.truth, float))
        data = clean + self.noise * np.random.default_rng(0).normal(size=clean.shape)

        def residuals(p):
            return self.model(p) - data

        found = scipy.optimize.least_squares(
            residuals, self.truth, "3-point", np.transpose(self.bounds), x_scale="jac", ftol=1e-12
        )
        return residuals, 2 * found.cost


T = np.linspace(0, 10, 100)


def _solved(slopes: Callable, start: list) -> np.ndarray:
    """By an adaptive solver with its default tolerance, so that the last digits are rough."""
    return scipy.integrate.odeint(lambda y, _: slopes(*y), start, T[::4])


def two_decays(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T)


def damped_wave(p):
    return p[0] * np.exp(-p[1] * T) * np.cos(p[2] * T + p[3]) + p[4]


def two_peaks(p):
    peaks = (h * np.exp(-0.5 * ((T - c) / w) ** 2) for h, c, w in p[2:].reshape(2, 3))
    return p[0] + p[1] * T + sum(peaks)


def dose_response(p):
    return p[0] + (p[1] - p[0]) * scipy.special.expit(p[3] * (T - p[2]))


def reactions(p):
    def slopes(a, b, c):
        return [p[1] * b - p[0] * a, p[0] * a - (p[1] + p[2]) * b, p[2] * b - p[3] * c]

    return _solved(slopes, [1, 0, 0]).ravel()


def rational(p):
    return np.polyval(p[:3], T) / (1 + p[3] * T + p[4] * T**2)


def epidemic(p):
    def slopes(healthy, exposed, ill):
        new = p[0] * healthy * ill
        return [-new, new - p[1] * exposed, p[1] * exposed - p[2] * ill]

    return _solved(slopes, [1, p[3], 0])[:, ::2].ravel()


def voigt_doublet(p):
    lines = (h * scipy.special.voigt_profile(T - c, p[4], p[5]) for h, c in p[:4].reshape(2, 2))
    return p[6] + sum(lines)


def impedance(p):
    s = 1j * np.geomspace(1e-2, 1e4, 40)
    z = p[0] + p[1] / (1 + (s * 10 ** p[2]) ** p[3]) + p[4] / (1 + s * 10 ** p[5])
    return np.append(z.real, z.imag)


def beats(p):
    return (p[0] * np.sin(p[1] * T) + p[2] * np.sin(p[3] * T)) * np.exp(-p[4] * T)


def breakthrough(p):
    arrived = scipy.special.erfc((5 - p[0] * T) / np.sqrt(4 * p[1] * T + 1e-9))
    return p[2] * arrived * np.exp(-p[3] * T)


def fermenter(p):
    def slopes(cells, sugar):
        growth = p[0] * cells * max(sugar, 0) / (p[1] + abs(sugar))
        return [growth - p[3] * cells, -growth / p[2]]

    return _solved(slopes, [p[4], 10]).ravel()


TUNING_FITS = {
    "two decays": Calibration(two_decays, [3, 2, 1.5, 0.25], [(0, 10)] * 4, 0.02),
    "a damped wave": Calibration(
        damped_wave, [2, 0.2, 7, 1, 0.5], [(0, 5), (0, 2), (0, 20), (0, TURN), (-2, 2)], 0.1
    ),
    "two peaks": Calibration(
        two_peaks,
        [1, 0.1, 3, 3.2, 0.4, 1.5, 7, 0.25],
        [(-5, 5), (-1, 1), *[(0, 10), (0, 10), (0.05, 3)] * 2],
        0.05,
    ),
    "a dose response": Calibration(
        dose_response, [5, 95, 6, 1.5], [(-50, 200), (-50, 200), (0, 10), (0.1, 10)], 2
    ),
    "reactions, by an ODE": Calibration(reactions, [1.2, 0.4, 0.7, 0.15], [(0, 5)] * 4, 0.01),
    "a rational function": Calibration(
        rational, [0.5, -1, 2, 0.3, 0.2], [(-10, 10)] * 3 + [(0, 5)] * 2, 0.02
    ),
}
HELD_OUT_FITS = {
    "an epidemic, by an ODE": Calibration(
        epidemic, [3, 1.5, 0.6, 0.01], [(0, 10), (0.1, 5), (0.05, 5), (0, 0.1)], 0.01
    ),
    "a Voigt doublet": Calibration(
        voigt_doublet,
        [4, 4.2, 2, 5.3, 0.2, 0.15, 0.3],
        [*[(0, 20), (0, 10)] * 2, (0.02, 2), (0.02, 2), (-2, 2)],
        0.05,
    ),
    "an impedance": Calibration(
        impedance,
        [5, 40, -2.3, 0.8, 25, 0.4],
        [(0, 50), (0, 200), (-5, 3), (0.3, 1), (0, 200), (-5, 3)],
        0.2,
    ),
    "beats": Calibration(beats, [2, 5.1, 1.2, 6.3, 0.1], [(0, 5), (0, 12)] * 2 + [(0, 1)], 0.1),
    "a tracer's breakthrough": Calibration(
        breakthrough, [1.3, 0.25, 0.8, 0.08], [(0.1, 5), (0.01, 3), (0, 5), (0, 1)], 0.01
    ),
    "a fermenter, by an ODE": Calibration(
        fermenter,
        [0.9, 2, 0.5, 0.06, 0.1],
        [(0, 3), (0.1, 10), (0.1, 1), (0, 0.5), (0.01, 1)],
        0.05,
    ),
}
