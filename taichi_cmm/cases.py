"""The built-in cases. Each is the problem of the scene of the same name."""

import os
from collections.abc import Callable
from pathlib import Path

from .case import Case
from .errors import InputError, canonical, unknown
from .io.case_file import read_case
from .models import MHD, Advection, Boussinesq, Euler
from .models.random import random_field

BUILT_IN: dict[str, Callable[[], Case]] = {}


def load_case(name: str | os.PathLike[str]) -> Case:
    """A case file, or the built-in case of that name."""
    path = Path(name)
    if path.is_file():
        return read_case(path)
    for known, build in BUILT_IN.items():
        if canonical(known) == canonical(name):
            case = build()
            case.name = known
            return case
    if path.suffix or path.is_dir():
        raise InputError(f"there is no case file {path}. `taichi-cmm cases` lists built-in cases.")
    raise unknown("case", str(name), BUILT_IN)


def _built_in(build: Callable[[], Case]) -> Callable[[], Case]:
    BUILT_IN[build.__name__.replace("_", "-")] = build
    return build


@_built_in
def orszag_tang() -> Case:
    """The Orszag-Tang vortex, with equal kinetic and magnetic energy"""
    return Case(MHD(vorticity="2*(cos(x) + cos(y))", potential="2*cos(x) + cos(2*y)"), 1.0)


@_built_in
def orszag_tang_printed() -> Case:
    """The same with the data as the paper prints it: energies 0.5 and 5"""
    return Case(MHD(vorticity="2*(cos(2*x) + cos(2*y))", potential="4*cos(x) + cos(2*y)"), 1.0)


@_built_in
def swirl() -> Case:
    """The paper's manufactured solution: a tracer whose source undoes a swirl"""
    u, v = "cos(t/4) * sin(x/2)^2 * sin(y)", "-cos(t/4) * sin(x) * sin(y/2)^2"
    gap, width = "(cos(y) - cos(x))", "((t - 0.5)^2 + 0.1)"
    rate = f"2*{gap}/{width} * ({gap}*(t - 0.5)/{width} - {u}*sin(x) + ({v})*sin(y))"
    theta = {"initial": f"exp(-{gap}^2 / 0.35)", "source": f"exp(-{gap}^2 / {width}) * {rate}"}
    return Case(Advection(velocity=(u, v), tracers={"theta": theta}), 2.0)


@_built_in
def island_coalescence() -> Case:
    """Magnetic islands attract each other and press current sheets between them"""
    return Case(
        MHD(potential="cos(x + y) - cos(x - y)", stream_function="0.1*(cos(x) - cos(y))"), 2.5
    )


@_built_in
def kelvin_helmholtz() -> Case:
    """Two shear layers roll up and wind a weak parallel field"""
    model = MHD(
        velocity=("tanh(sin(y) / 0.2)", "0.02*sin(2*x)"),
        mean_field=(0.08, 0.0),
        tracers={"dye": "sin(y) > 0"},
    )
    return Case(model, 6.0)


@_built_in
def alfven_wave() -> Case:
    """A large Alfvén wave packet, u = -b, crosses the domain unchanged"""
    packet = "0.5*exp(2*(cos(x - pi) + cos(y - pi) - 2))"
    return Case(MHD(stream_function=f"-{packet}", potential=packet, mean_field=(2.0, 0.0)), 3.0)


@_built_in
def mhd_turbulence() -> Case:
    """Decaying turbulence from seeded random fields"""
    return Case(MHD(stream_function=random_field(seed=1), potential=random_field(seed=2)), 1.0)


@_built_in
def vortex_merger() -> Case:
    """Two like vortices merge and shed filaments (Euler)"""
    left, right = (f"exp(-((x - pi {side} 0.65)^2 + (y - pi)^2) / 0.25)" for side in "+-")
    return Case(Euler(vorticity=f"4*({left} + {right}) - 1/(2*pi)"), 25.0)


@_built_in
def rising_bubble() -> Case:
    """A warm bubble rises and rolls into a mushroom (Boussinesq)"""
    bubble = "(1 - tanh((hypot(x - pi, y - 2) - 0.8) / 0.15)) / 2"
    return Case(Boussinesq(buoyancy=bubble), 5.0)
