"""Random problems on default settings, each judged against an independent spectral solver.

A run must be within 1% in every field, or have warned with good cause.
"""

import argparse
import collections
import warnings
from typing import Any, NamedTuple

import numpy as np

import taichi_cmm as cmm

from . import common
from .own_equations import random_equations, random_steady_state
from .problems import random_problem

RIGHT, CAUSE = 0.01, 0.005  # the error that a run may have, and the least that justifies a warning
CONVERGED = 1e-3  # the oracle's tail
CELLS_A_WAVE = {2: (16, 32, 64), 3: (8, 16)}  # the oracle's grids, as they are tried
KINDS = {"fluids": random_problem, "own": random_equations, "steady": random_steady_state}


class Verdict(NamedTuple):
    word: str
    error: float = np.nan
    steps: int = 0
    remark: str = ""


def judge(problem: Any, **options: object) -> Verdict:
    for cells in CELLS_A_WAVE[len(problem.size)]:
        oracle = problem.oracle(cells)
        if max(map(oracle.tail, problem.fields)) < CONVERGED:
            break
    else:
        oracle = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            simulation = cmm.Simulation(problem.model(), arch="cpu", **options).run(problem.t_end)
        except (cmm.InputError, cmm.RunError) as error:
            return Verdict("failed", remark=str(error))
    remark = " ".join(str(warning.message) for warning in caught)
    if oracle is None:
        return Verdict("beyond the oracle", np.nan, simulation.steps, remark)
    errors = {name: _error(simulation, oracle, name) for name in problem.fields}
    error = max(errors.values())
    if caught:
        word = "warned with cause" if error > CAUSE else "warned without cause"
    else:
        word = "right" if error < RIGHT else "wrong"
    return Verdict(word, error, simulation.steps, f"{max(errors, key=errors.__getitem__)} {remark}")


def _error(simulation: cmm.Simulation, oracle: Any, name: str) -> float:
    values, exact = simulation.sample(name, oracle.shape), oracle.sample(name)
    if name == "potential":  # its mean means nothing
        values = values - values.mean(tuple(range(-len(oracle.shape), 0)), keepdims=True)
    if not exact.any():  # the vorticity of an equilibrium
        return float(np.abs(values).max() * simulation.time)
    return common.relative_error(values, exact)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 400], help="as for range()")
    parser.add_argument("--kind", choices=KINDS, default="fluids")
    flags, verdicts = parser.parse_args(), []
    for seed in range(*flags.seeds):
        problem = KINDS[flags.kind](seed)
        seconds, verdict = common.timed(lambda: judge(problem))  # noqa: B023
        verdicts.append(verdict)
        word, error, steps, remark = verdict
        print(
            f"{seed} {word}: {error:.1e}, {steps} steps, {seconds:.0f} s; {problem}; {remark}",
            flush=True,
        )
    common.show("Verdicts", ["", "problems"], collections.Counter(v.word for v in verdicts).items())
    right = np.array([(v.error, v.steps) for v in verdicts if v.word == "right"])
    shares = (50, 90, 100) if right.size else ()
    rows = [[f"{p}%", *np.percentile(right, p, axis=0).tolist()] for p in shares]
    common.show("Those that are right", ["percentile", "error", "steps"], rows)


if __name__ == "__main__":
    main()
