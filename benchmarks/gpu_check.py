"""Compiles plain calls for an A100 with XLA, and counts what an iteration would launch.

make gpu-check    # needs no GPU, and takes no timings
"""

import collections
import os
import re
import sys

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import gdsjax
from benchmarks.common import print_table
from benchmarks.problems.functions import rosenbrock
from gdsjax._batch.rows import Rows
from gdsjax._batch.solver import Solver
from gdsjax._front import shares

# The device's figures, in the terms of XLA's description of one.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_core: 167936
  shared_memory_per_block_optin: 166912
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" device_description_str: "A100"
"""
FREE = {"parameter", "tuple", "get-tuple-element", "bitcast", "constant", "opt-barrier", "reshape"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\((.*)$")
TIMES = np.linspace(0, 1, 32, dtype=np.float32)
CASES = {
    "float32": {"method": "adaptive"},
    "float64": {"x64": True, "method": "adaptive"},
    "n = 100": {"n": 100, "method": "adaptive"},
    "constrained": {"constraints": gdsjax.Constraint(jnp.sum), "method": "adaptive"},
    "noisy": {"noisy": True},
    "1000 under vmap": {"problems": 1000, "n": 3, "max_evals": 1000},
    "a batch of fits": {"batch": True, "n": 3},
    "gds": {"method": "gds"},
    "gradient, n = 100": {"method": "gradient", "n": 100},
}


def computations(text: str) -> dict[str, list[tuple[str, str]]]:
    """The operation, and the rest of the line, of each instruction."""
    found, name = collections.defaultdict(list), None
    for line in text.splitlines():
        if head := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            name = head[1]
        elif instruction := INSTRUCTION.match(line):
            found[name].append(instruction.groups())
    return found


def callees(rest: str) -> list[str]:
    named = re.findall(r"(?:body|condition|to_apply|calls|\w+_computation)=%([\w.-]+)", rest)
    branches = re.search(r"branch_computations=\{(.*?)\}", rest)
    return named + (re.findall(r"%([\w.-]+)", branches[1]) if branches else [])


def trips(rest: str) -> int | None:
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
    return int(known[1]) if known else None


def work(program: dict, name: str) -> np.ndarray:
    """Launches, and waits for the host. A branch counts as its longest side."""
    total = np.zeros(2)
    for operation, rest in program[name]:
        if operation == "while":
            body = work(program, re.search(r"body=%([\w.-]+)", rest)[1])
            test = work(program, re.search(r"condition=%([\w.-]+)", rest)[1])
            total += trips(rest) * body if trips(rest) else body + test + [0, 1]
        elif operation == "conditional":
            total += max((work(program, c) for c in callees(rest)), key=sum) + np.array([0, 1])
        elif operation == "call":
            total += work(program, callees(rest)[0])
        elif operation not in FREE and not operation.endswith("-done"):
            total += [1, 0]
    return total


def stride_and_iteration(program: dict, light_iterations: int) -> tuple[np.ndarray, np.ndarray]:
    """The work of the innermost open-ended loop, and of one light iteration in it."""
    loops = {
        re.search(r"body=%([\w.-]+)", rest)[1]: (name, rest)
        for name, body in program.items()
        for operation, rest in body
        if operation == "while"
    }
    light = max(
        (b for b in loops if trips(loops[b][1]) == light_iterations), key=lambda b: len(program[b])
    )
    callers = {c: name for name, body in program.items() for _, rest in body for c in callees(rest)}
    outer = callers[light]
    while outer not in loops:
        outer = callers[outer]
    test = work(program, re.search(r"condition=%([\w.-]+)", loops[outer][1])[1])
    return work(program, outer) + test + [0, 1], work(program, light)


def row(name, gpu, n=10, x64=False, noisy=False, problems=None, batch=False, **options) -> list:
    plans, make_plan = [], shares.make_plan
    shaken = gdsjax.noisy(lambda x, key, shift: rosenbrock(x, shift) + jax.random.normal(key))

    def run(shift):
        fun = shaken if noisy else rosenbrock
        return gdsjax.minimize(fun, [(-5, 5)] * n, (shift,), devices=gpu.devices, **options).x

    def fit(p):
        def residuals(x):
            return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - jnp.polyval(p, TIMES)

        return gdsjax.least_squares(
            residuals, [(-5, 5)] * n, devices=gpu.devices, method="marquardt"
        ).x

    sharding = jax.sharding.NamedSharding(topologies.make_mesh(gpu, (1,), ("x",)), jax.P())
    shape = (n,) if problems is None else (problems, n)
    shares.make_plan = lambda *given: plans.append(make_plan(*given)) or plans[-1]
    with jax.enable_x64(x64):
        shift = jax.ShapeDtypeStruct(shape, np.float64 if x64 else np.float32, sharding=sharding)
        function, given = jax.jit(run if problems is None else jax.vmap(run)), (shift,)
        if batch:
            solver = Solver(fit, Rows((np.zeros((1, n), np.float32),)), None, side_by_side=True)
            function, problems = jax.jit(solver.program()), solver.size
            given = ([shift.update(shape=(problems, n))], np.int32(problems))
        compiled = function.lower(*given).compile()
    shares.make_plan, plan = make_plan, plans[0]
    stride, iteration = stride_and_iteration(computations(compiled.as_text()), plan.stride - 1)
    return [
        name,
        f"{plan.islands * plan.lanes:,}",
        f"{plan.batch * (problems or 1):,}",
        f"{iteration[0]:.0f}",
        f"{iteration[1]:.0f}",
        f"{stride[0] / plan.stride:.0f}",
        f"{stride[1] / plan.stride:.2f}",
        f"{compiled.memory_analysis().temp_size_in_bytes / 2**20:,.0f}",
    ]


def main() -> None:
    jax.devices()
    gpu = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    header = [
        "call",
        "restarts",
        "points",
        "launches, light iteration",
        "waits",
        "launches, mean",
        "waits",
        "MB",
    ]
    print_table(header, (row(name, gpu, **CASES[name]) for name in sys.argv[1:] or CASES))


if __name__ == "__main__":
    main()
