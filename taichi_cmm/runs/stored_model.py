"""The model of a run folder. A folder never causes code to be imported."""

import contextlib
import dataclasses
import itertools
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..cases.case_file import build_model, stored_function
from ..cases.writing import model_document
from ..device.split import StoredArrays
from ..errors import InputError, InputWarning, NotStoredError, warn
from ..files.belonging import IDENTITY, SETTINGS
from ..files.parts import arrays_in
from ..files.safe import open_hdf5
from ..grid import Array, Domain
from ..inputs import samples
from ..inputs.data import Scalar, is_stored, probe_times
from ..inputs.reaction import Reaction
from ..inputs.walls import walled_axes
from ..models import Model
from ..models.fields import Carried, Derived, Fields, Style
from ..models.given import is_built_in
from ..models.reactions import Network, joined
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, even, listed
from ..spectral.transforms import fourier_on
from . import migrations
from .folder import RunFolder

VELOCITY = "velocity"  # in each head of a user's model, since only its class could compute it
_DECAY = ("damping", "diffusivity", "hyperdiffusivity", "hyperorder", "is_closed")
_NUMBERS = ("slope", "gauge", "passive", *_DECAY, "mean", "parity", "constant", "is_on_grid")


class Described(Model):
    """Stands for a user's model where its class is not at hand. It can be read, but not run."""

    name, valid_dimensions = "", (2, 3)

    def __init__(self, about: Mapping[str, Any], initial: Mapping[str, Array]) -> None:
        vars(self).update(
            name=about["name"], axes=about["axes"], is_phase_space=about["is_phase_space"]
        )
        super().__init__(size=about["size"], origin=about["origin"], walls=about["walls"])
        self.invariants, self.arguments = tuple(about["invariants"]), {}
        self.remedy = f"Name it: model={about['class']}, or --model FILE.py:{about['class']}."
        self.stored_velocities: dict[float, StoredArrays] = {}  # by time, and by the field's name
        catalogue = self.catalogue
        for flow, extent in about["flows"].items():
            self.define_flow(flow, **extent)
        for name, field in about["carried"].items():
            domain = catalogue.extents[catalogue.named_flow(field.get("flow"))].domain
            formula = field.pop("formula")
            exact = formula and Scalar(formula, name, domain, parity=field.get("parity", ()))
            self.carry(name, Carried(initial[name], exact=exact, **field))
        reactions = {
            name: Reaction(stored_function(text), f"source of {name}", self.axes, self.carried)
            for name, text in about["reactions"].items()
        }
        for group in joined(reactions, list(self.carried)):
            fields = {name: self.carried[name] for name in group}
            catalogue.networks.append(Network(fields, reactions, catalogue.domain_of(*group)))
        for name, field in about["derived"].items():
            self.derive(name, Derived(field["of"], field["order"], _Linear(field["matrix"])))
        readable = catalogue.field_names
        for name, style in about["styles"].items():
            if name in readable:
                catalogue.styles[name] = Style(**style)
            elif name not in catalogue.styles:
                needs = f"the field {name} needs the run's class. {self.remedy}"
                catalogue.unreadable[name] = NotStoredError(needs)

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        warn(f"without the run's class, only the velocity can be measured. {self.remedy}")
        return super().energy_spectra(fields, fourier)

    def velocity(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        if fields.operators:  # only a rehearsal has those, since it takes no step
            raise NotStoredError(self.remedy)
        velocities = {}
        for flow, (domain, _) in self.catalogue.extents.items():
            stored = self.stored_velocities[fields.time][self.catalogue.named_field(VELOCITY, flow)]
            given = fourier_on(domain.grid_of(stored), ranks=fourier.ranks)
            wanted = fields.fourier_of(flow)
            own = stored[:, given.rows.start : given.rows.stop].astype(float)
            spectra = given.forward(own, parity := even(self.dimension, TANGENT))
            if domain.walls:  # a finer grid needs their tails
                spectra = wanted.forward(given.inverse(spectra, wanted.grid, parity), parity)
            velocities[flow] = wanted.adopt(spectra)
        return velocities


class _Linear:
    def __init__(self, matrix: Any) -> None:
        self._matrix = np.array(matrix)

    def __call__(self, *derivatives: Array) -> Array:
        return np.tensordot(self._matrix.astype(derivatives[0].dtype), derivatives, 1)


def describe(model: Model) -> tuple[dict[str, str], dict[str, Array]]:
    """Attributes and arrays from which `Described` can read a run of a user's model."""
    if model.late_terms:
        raise InputError(
            f"a run's model is made again from its arguments, which would lose the term "
            f"{type(model.late_terms[0]).__name__}. Include that in the constructor of a subclass."
        )
    if is_built_in(type(model)):
        return {}, {}
    if model.is_regional or model.clock.records:
        raise InputError(
            "a run with a series, land or open edges is recorded with Advection itself, and not "
            "with a subclass."
        )
    about = {
        "reactions": _reactions(model),
        "name": model.name,
        "class": type(model).__qualname__,
        "axes": model.axes,
        "walls": model.domain.walled,
        "is_phase_space": model.is_phase_space,
        "flows": {
            flow: {"size": domain.size, "origin": domain.origin, "resolution": resolution}
            for flow, (domain, resolution) in model.catalogue.flows.items()
        },
    }
    carried = {
        name: {key: getattr(c, key) for key in _NUMBERS}
        | {"flow": c.flow, "forced": c.accumulates}
        | {"formula": c.exact and c.exact.formula and c.exact.formula.text}
        for name, c in model.carried.items()
    }
    derived = {  # only the linear ones are data, not code
        name: {"of": field.of, "order": field.order, "matrix": field.matrix}
        for name, field in model.catalogue.derived.items()
        if field.matrix is not None
    }
    styles = {name: dataclasses.asdict(style) for name, style in model.catalogue.styles.items()}
    parts = {"size": model.size, "origin": model.origin, "invariants": model.invariants}
    parts |= {"carried": carried, "derived": derived, "styles": styles}  # type: ignore[dict-item]
    text = json.dumps(about | parts, default=lambda value: np.asarray(value).tolist())
    return {"model": text}, {f"carried/{name}": c.initial for name, c in model.carried.items()}


def _reactions(model: Model) -> dict[str, Any]:
    networks = model.catalogue.networks
    return {name: own.storable() for network in networks for name, own in network.reactions.items()}


def stored_model(
    folder: RunFolder, document: dict[str, Any], given: Model | type[Model] | None, to_run: bool
) -> Model:
    """`given` must be the run's own model, or its class."""
    its_class = given if isinstance(given, type) else type(given)
    if given is not None and not issubclass(its_class, Model):
        raise InputError(f"model = {given!r}: expected the run's model, or its class.")
    with _unchecked():
        described = _described(folder)
        if given is not None:
            return _checked(given, described, document, folder)
        if described is None:
            return build_model(document, folder.path / SETTINGS)
        kind = Model.registry.get(described.name)
        try:
            if kind is None or is_built_in(kind):
                needed = f"{folder.path} needs its model's class, since a folder stores no code."
                raise NotStoredError(f"{needed} {described.remedy}")
            return _checked(kind, described, document, folder)
        except Exception:  # a class of that name may be quite another one
            if to_run:
                raise
            return described


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """Its warnings have been given, and an earlier release may have let more pass."""
    token = is_stored.set(True)
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            yield
    finally:
        is_stored.reset(token)


def _described(folder: RunFolder) -> Described | None:
    with open_hdf5(folder.path / IDENTITY) as file:
        if "model" not in file.attrs:
            return None
        about = migrations.description(json.loads(file.attrs["model"]))
        initial = arrays_in(file, "carried", at_once=True)
    if migrations.has_images(folder.version):
        walls = walled_axes(about["walls"] or "", "walls", about["axes"])
        initial = {n: migrations.in_box(v, walls, len(about["axes"])) for n, v in initial.items()}
    return Described(about, initial)


def _checked(
    given: Model | type[Model],
    described: Described | None,
    document: dict[str, Any],
    folder: RunFolder,
) -> Model:
    path = folder.path / SETTINGS
    model = given if isinstance(given, Model) else build_model(document, path, given)
    is_undescribed = migrations.lacks_description(folder.version, model)
    if is_undescribed and not is_built_in(Model.registry.get(document["model"], type(model))):
        return model
    stored = described or build_model(document, path)
    is_alike = model.name == stored.name if described else type(model) is type(stored)
    names = stored.carried | ({} if is_undescribed else model.carried)
    differences = itertools.chain(
        [] if is_alike or is_undescribed else ["equations"],
        [] if described or not is_alike else _different(model.parameters(), stored.parameters()),
        _different_fields(model, stored, names, migrations.has_images(folder.version)),
        _different_arguments(model, document) if described else _different_forces(model, stored),
    )
    if difference := next(differences, None):
        raise InputError(
            f"the model differs from that of {folder.path} in its {difference}. "
            "Pass the same model. To go on with another, start a new run from this one's "
            'snapshots: {file = ".../snapshots.nc", index = -1}.'
        )
    return model


def _different(ours: Mapping[str, Any], its: Mapping[str, Any]) -> list[str]:
    return [key for key in {**ours, **its} if ours.get(key) != its.get(key)]


def _different_fields(
    model: Model, stored: Model, names: Iterable[str], had_images: bool
) -> Iterator[str]:
    """Data that `had_images` was rough beside the walls."""
    is_rough = had_images and bool(model.domain.walls)
    if not model.domain.matches(stored.domain, 1e-12):
        yield "domain"
    yield from (f"source of {name}" for name in _different(_reactions(model), _reactions(stored)))
    if (
        str(model.catalogue.extents) != str(stored.catalogue.extents)
        and len(stored.catalogue.flows) + len(model.catalogue.flows) > 2
    ):
        yield "flows"
    for name in names:
        if name not in model.carried or name not in stored.carried:
            yield f"fields ({name})"
        mine, theirs = model.carried[name], stored.carried[name]
        if model.catalogue.flow_of(name) != stored.catalogue.flow_of(name):
            yield f"flow of {name}"
        for key in _NUMBERS:
            both = np.array([getattr(c, key) for c in (mine, theirs)], float)
            one, other = np.sign(both) if key == "parity" else both
            if not _close(one, other):
                yield f"{key} of {name}"
        first, second = (
            _initial_at(carried, model.catalogue.domain_of(name).padded, is_rough)
            for carried in (mine, theirs)
        )
        if not np.array_equal(mine.initial, theirs.initial) and not _close(
            first, second, 1e-3 if is_rough else 1e-7
        ):
            yield f"initial {name}"


def _different_forces(model: Model, stored: Model) -> Iterator[str]:
    if not isinstance(model.mean_flow, Mapping) and not np.allclose(
        model.mean_flow, stored.mean_flow
    ):
        yield "mean_flow"
    ours, its = (
        {key: value for term in own.catalogue.terms for key, value in term.parameters().items()}
        for own in (model, stored)
    )
    yield from _different(ours, its)
    if len(model.catalogue.given) != len(stored.catalogue.given):
        yield "forcing or sources"
    points = model.domain.scattered(64)
    for mine, theirs in zip(model.catalogue.given, stored.catalogue.given, strict=True):
        is_stored = theirs.formula is not None or theirs.array is not None
        for t in probe_times(mine, theirs) if is_stored else ():
            if not _close(mine.as_given(points, t), theirs.as_given(points, t)):
                yield theirs.setting


def _different_arguments(model: Model, document: dict[str, Any]) -> Iterator[str]:
    written, _ = model_document(model, IDENTITY)
    sections = "initial", "dissipation", "collisions", "forcing"
    given, stored = (
        {k: v for s in sections for k, v in d.get(s, {}).items()} for d in (written, document)
    )
    for key in given.keys() | stored.keys():
        mine, theirs = given.get(key), stored.get(key)
        is_data = key != "stirring" and dict in (type(mine), type(theirs))
        if mine != theirs and not is_data:
            yield f"{key} ({mine!r} for {theirs!r})"


def _initial_at(carried: Carried, domain: Domain, in_middle: bool) -> Array:
    parts = carried.initial if carried.is_vector else [carried.initial]
    points = np.array(domain.scattered(256))
    if in_middle:
        points = (points + np.array(domain.center)[:, None]) / 2
    pairs = zip(parts, listed(carried.kept_parity, carried.width), strict=True)
    splines = (samples.spline(part, domain.walls, parity) for part, parity in pairs)
    return np.array([samples.spline_at(spline, domain, *points) for spline in splines])


def _close(one: Array, other: Array, share: float = 1e-7) -> bool:
    return bool(np.abs(one - other).max() <= share * np.abs(other).max() + 1e-14)
