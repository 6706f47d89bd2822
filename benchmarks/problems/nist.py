"""The nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

EVALS_PER_VARIABLE = 10**5
BOX_OVER_START = 10


def _rational(b, x, terms):
    top = sum(b[i] * x**i for i in range(terms))
    return top / (1 + sum(b[terms + i - 1] * x**i for i in range(1, terms)))


def _cycles(xp, b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    angle = 2 * np.pi * x
    return b[0] + sum(c * xp.cos(angle / t) + s * xp.sin(angle / t) for t, c, s in waves)


def _peaks(xp, b, x):
    peaks = sum(b[i] * xp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + peaks


# A data set takes the model of the first name that its own starts with.
MODELS = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _peaks,
    "Hahn1": lambda xp, b, x: _rational(b, x, 4),
    "Kirby2": lambda xp, b, x: _rational(b, x, 3),
    "Lanczos": lambda xp, b, x: sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, x, t: b[0] - b[1] * x * xp.exp(-b[2] * t),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": lambda xp, b, x: _rational(b, x, 4),
}


class Fit(NamedTuple):
    name: str
    y: np.ndarray
    predictors: np.ndarray
    bounds: np.ndarray
    target: float
    certified: np.ndarray  # each parameter's value and standard error

    @property
    def budget(self) -> int:
        return EVALS_PER_VARIABLE * len(self.bounds)

    def squares(self, xp, b):
        return (self.residuals(xp, b) ** 2).sum(-1)

    def residuals(self, xp, b):
        model = next(model for name, model in MODELS.items() if self.name.startswith(name))
        return model(xp, b, *self.predictors) - self.y


def read(path: Path) -> Fit:
    text = path.read_text()
    rows = np.array(re.findall(r"^\s*b\d+\s*=" + r"\s+(\S+)" * 4, text, re.MULTILINE), float)
    certified = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    y, *predictors = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    half = BOX_OVER_START * np.abs(rows[:, :2]).max(1)
    response = np.log(y) if path.stem == "Nelson" else y
    target = certified * (1 + 1e-6) + 1e-18
    return Fit(
        path.stem, response, np.array(predictors), np.stack([-half, half], 1), target, rows[:, 2:]
    )
