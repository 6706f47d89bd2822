"""The peers for a function whose calls are dear. Each runs until `fun` raises."""

import cma
import numpy as np
import scipy.optimize

INFEASIBLE = 1e9  # above every value


def _ranked(fun, constraints):
    """For a peer that only compares values: feasible points first, the others by violation."""

    def rank(x):
        value = fun(np.asarray(x))
        excess = 0 if constraints is None else np.maximum(constraints(np.asarray(x)), 0).sum()
        return INFEASIBLE + excess if excess else value

    return rank


def cobyqa(fun, bounds, constraints, seed):
    """The box is scaled here, since its own `scale=True` fails with constraints."""
    random, (low, high) = np.random.default_rng(seed), np.transpose(bounds)

    def scaled(function):
        return lambda unit: function(low + (high - low) * (unit + 1) / 2)

    limits = constraints and scipy.optimize.NonlinearConstraint(scaled(constraints), -np.inf, 0)
    while True:
        scipy.optimize.minimize(
            scaled(fun),
            random.uniform(-1, 1, len(low)),
            method="COBYQA",
            bounds=[(-1, 1)] * len(low),
            constraints=limits or (),
            options={"initial_tr_radius": 0.4, "final_tr_radius": 1e-7},
        )


def tpe(fun, bounds, constraints, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    rank = _ranked(fun, constraints)
    while True:
        trial = study.ask()
        x = [trial.suggest_float(str(at), *pair) for at, pair in enumerate(bounds)]
        study.tell(trial, rank(x))


def pycma(fun, bounds, constraints, seed):
    random, (low, high) = np.random.default_rng(seed), np.transpose(bounds)
    rank = _ranked(fun, constraints)
    while True:
        options = {"bounds": [0, 1], "seed": random.integers(1, 2**31), "verbose": -9}
        start = random.uniform(size=len(low))
        cma.CMAEvolutionStrategy(start, 0.25, options).optimize(
            lambda unit: rank(low + (high - low) * unit)
        )


def random_points(fun, bounds, constraints, seed):
    random = np.random.default_rng(seed)
    while True:
        fun(random.uniform(*np.transpose(bounds)))


PEERS = {"COBYQA": cobyqa, "TPE": tpe, "pycma": pycma, "random": random_points}
