"""The model of a run folder. A folder never causes code to be imported."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..cases.case_file import build_model
from ..cases.writing import model_document
from ..errors import InputError, InputWarning
from ..files.safe import arrays_in, open_hdf5
from ..grid import Array, Domain
from ..inputs import samples
from ..inputs.data import Scalar, probe_times
from ..models import Model
from ..models.fields import Carried, Derived, Fields, Style
from ..models.given import is_built_in
from ..models.problem import Problem
from ..spectral.fourier import Fourier
from .folder import IDENTITY, SETTINGS, RunFolder

VELOCITY = "velocity"  # in each head of a user's model, since only its class could compute it
_NUMBERS = ("slope", "gauge", "passive", "damping", "diffusivity", "mean")


class Described(Model):
    """Stands for a user's model where its class is not at hand. It can be read, but not run."""

    name, valid_dimensions = "", (2, 3)

    def __init__(self, about: Mapping[str, Any], initial: Mapping[str, Array]) -> None:
        vars(self).update(
            name=about["name"], axes=about["axes"], is_phase_space=about["is_phase_space"]
        )
        super().__init__(size=about["size"], origin=about["origin"])
        self.class_name, self.invariants = about["class"], tuple(about["invariants"])
        self.arguments = {}
        self.stored_velocities: dict[float, Array] = {}
        for name, field in about["carried"].items():
            formula = field.pop("formula")
            exact = formula and Scalar(formula, name, self.domain)
            self.carry(name, Carried(initial[name], exact=exact, **field))
        for name, field in about["derived"].items():
            self.derive(name, Derived(field["of"], field["order"], _Linear(field["matrix"])))
        self.styles |= {
            name: Style(**about["styles"][name])
            for name in self.field_names
            if name in about["styles"]
        }

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        """It is only ever tried, to find that no source is computed."""
        return fourier.forward(np.zeros((3,) * (self.dimension == 3) + fourier.grid.shape))

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, ...]:
        stored = self.stored_velocities[time]
        given = samples.transform(stored[0], self.domain)
        return tuple(fourier.inverse(fourier.share(given.forward(stored.astype(float)))))


class _Linear:
    def __init__(self, matrix: Any) -> None:
        self._matrix = np.array(matrix)

    def __call__(self, *derivatives: Array) -> Array:
        return np.tensordot(self._matrix.astype(derivatives[0].dtype), derivatives, 1)


def describe(model: Model) -> tuple[dict[str, str], dict[str, Array]]:
    """Attributes and arrays from which `Described` can read a run of a user's model."""
    if is_built_in(type(model)):
        return {}, {}
    about = {
        "name": model.name,
        "class": type(model).__qualname__,
        "axes": model.axes,
        "is_phase_space": model.is_phase_space,
    }
    carried = {
        name: {key: getattr(c, key) for key in _NUMBERS}
        | {"forced": c.accumulates, "formula": c.exact and c.exact.formula and c.exact.formula.text}
        for name, c in model.carried.items()
    }
    derived = {  # only the linear ones are data, not code
        name: {"of": field.of, "order": field.order, "matrix": field.matrix}
        for name, field in model.derived.items()
        if field.matrix is not None
    }
    styles = {name: dataclasses.asdict(style) for name, style in model.styles.items()}
    parts = {"size": model.size, "origin": model.origin, "invariants": model.invariants}
    parts |= {"carried": carried, "derived": derived, "styles": styles}  # type: ignore[dict-item]
    text = json.dumps(about | parts, default=lambda value: np.asarray(value).tolist())
    return {"model": text}, {f"carried/{name}": c.initial for name, c in model.carried.items()}


def stored_model(
    folder: RunFolder, document: dict[str, Any], given: Model | type[Model] | None, to_run: bool
) -> Model:
    """`given` must be the run's own model, or its class."""
    if (
        given is not None
        and not isinstance(given, Model)
        and not (isinstance(given, type) and issubclass(given, Model))
    ):
        raise InputError(f"model = {given!r}: expected the run's model, or its class.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # they were given when the run began
        described, path = _described(folder), folder.path / SETTINGS
        if described is None:
            if given is None:
                return build_model(document, path)
            model = given if isinstance(given, Model) else build_model(document, path, given)
            _check_built_in(model, document, folder)
            return model
        kind = given or Model.registry.get(described.name)
        try:
            if kind is None or (given is None and is_built_in(kind)):
                raise InputError(
                    f"{folder.path} is a run of the class {described.class_name}, which it cannot "
                    f"hold. Name it: resume(path, model={described.class_name}), or on the command "
                    f"line --model FILE.py:{described.class_name}."
                )
            model = kind if isinstance(kind, Model) else build_model(document, path, kind)
            _check_same(model, described, document, folder)
        except Exception:  # a class of that name may be quite another one
            if to_run or given is not None:
                raise
            return described
        return model


def _described(folder: RunFolder) -> Described | None:
    with open_hdf5(folder.path / IDENTITY) as file:
        if "model" not in file.attrs:
            return None
        return Described(json.loads(file.attrs["model"]), arrays_in(file["carried"]))


def _check_built_in(model: Model, document: dict[str, Any], folder: RunFolder) -> None:
    """Format 1 described no user's model, and stored one without a name as its parent."""
    is_undescribed = not is_built_in(type(model)) and folder.version == 1
    if is_undescribed and not is_built_in(Model.registry.get(document["model"], type(model))):
        return
    stored = build_model(document, folder.path / SETTINGS)
    if is_undescribed:
        difference = _difference(model, stored, stored.carried)
    else:
        difference = "equations" if type(model) is not type(stored) else None
        difference = difference or _difference(model, stored, {**stored.carried, **model.carried})
    if not difference and not np.allclose(model.mean_flow, stored.mean_flow):
        difference = "mean_flow"
    if not difference and len(model.given) != len(stored.given):
        difference = "forcing or sources"
    for mine, theirs in zip(model.given, stored.given, strict=False):
        if theirs.formula is not None or theirs.array is not None:
            points = model.domain.scattered(64)
            if not all(
                _close(mine(*points, t), theirs(*points, t)) for t in probe_times(mine, theirs)
            ):
                difference = difference or theirs.setting
    _refuse(difference, folder)


def _check_same(
    model: Model, stored: Described, document: dict[str, Any], folder: RunFolder
) -> None:
    difference = "equations" if model.name != stored.name else None
    difference = difference or _difference(model, stored, {**stored.carried, **model.carried})
    written, _ = model_document(model, IDENTITY)
    for section in ("initial", "dissipation", "collisions", "forcing"):
        for key in document[section].keys() | written.get(section, {}).keys():
            mine, theirs = written.get(section, {}).get(key), document[section].get(key)
            if mine != theirs and not isinstance(mine, dict) and not isinstance(theirs, dict):
                difference = difference or f"{key} ({mine!r} for {theirs!r})"
    _refuse(difference, folder)


def _difference(model: Problem, stored: Problem, names: Mapping[str, Carried]) -> str | None:
    if not model.domain.matches(stored.domain, 1e-12):
        return "domain"
    points = model.domain.scattered(256)
    for name in names:
        if name not in model.carried or name not in stored.carried:
            return f"fields ({name})"
        both = model.carried[name], stored.carried[name]
        for key in _NUMBERS:
            if not _close(*(np.array(getattr(c, key), float) for c in both)):
                return f"{key} of {name}"
        if not np.array_equal(both[0].initial, both[1].initial) and not _close(
            *(_initial_at(carried, model.domain, points) for carried in both)
        ):
            return f"initial {name}"
    return None


def _initial_at(carried: Carried, domain: Domain, points: tuple[Array, ...]) -> Array:
    parts = carried.initial if carried.is_vector else [carried.initial]
    return np.array([samples.spline_at(samples.spline(part), domain, *points) for part in parts])


def _close(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max() <= 1e-7 * np.abs(other).max() + 1e-14)


def _refuse(difference: str | None, folder: RunFolder) -> None:
    if difference:
        raise InputError(
            f"the model differs from that of {folder.path} in its {difference}. "
            "Pass the same model. To go on with another, start a new run from this one's "
            'snapshots: {file = ".../snapshots.nc", index = -1}.'
        )
