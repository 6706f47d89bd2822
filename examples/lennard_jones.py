"""The lowest-energy cluster of 13 Lennard-Jones atoms: 39 variables, over 1000 local minima."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import gdsjax

ATOMS = 13
PUBLISHED = -44.326801  # the Cambridge Cluster Database (Wales and Doye, 1997)
RESTARTS = 256


def energy(cluster):
    first, second = np.triu_indices(ATOMS, 1)
    attraction = jnp.sum((cluster[first] - cluster[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def main():
    jax.config.update("jax_enable_x64", True)
    started = time.perf_counter()
    result = gdsjax.minimize(energy, gdsjax.Real(-1.8, 1.8, shape=(ATOMS, 3)), restarts=RESTARTS)
    print(f"found        {result.fun:.6f}")
    print(f"published    {PUBLISHED:.6f}")
    print(f"evaluations  {result.nfev:,}, by {RESTARTS} restarts")
    print(f"time         {time.perf_counter() - started:.1f} s, compilation included")


if __name__ == "__main__":
    main()
