"""Turns what a user says of tracers into carried fields, and into the networks that they form."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, choose
from ..inputs import margins
from ..inputs.data import Scalar, labelled
from ..inputs.gridded import Image
from ..inputs.reaction import Reaction
from ..inputs.values import is_labelled, is_sequence, not_negative, positive
from .fields import Carried
from .given import Given
from .reactions import Network, joined

_RESERVED = ("time", "component", "vorticity", "velocity", "speed", "backward_map", "ftle")
_DECAY = {"diffusivity": not_negative, "hyperdiffusivity": not_negative, "hyperorder": positive}
_KEYS = ("initial", "source", "inflow", "flow", *_DECAY)


class Tracers:
    """Their `fields` and `networks`, and what is `kept` of each for a run's record."""

    def __init__(self, model: Given, given: Mapping[str, Any]) -> None:
        self._model, self._domain = model, model.domain
        self._is_regional = model.is_regional
        self._parts = {name: self._checked(name, tracer) for name, tracer in given.items()}
        self._reactions = {
            name: reaction
            for name, parts in self._parts.items()
            if (reaction := self._reaction(name, parts.get("source")))
        }
        groups = joined(self._reactions, list(given))
        for name in (name for group in groups for name in group if name not in self._reactions):
            if isinstance(source := self._parts[name].get("source"), str | numbers.Real):
                about = f"source of tracer {name}", model.axes, ()
                self._reactions[name] = Reaction(source, *about)  # so that one ODE has all
        on_grid = [name for group in groups if not self._is_on_paths(group) for name in group]
        self.kept: dict[str, dict[str, Any]] = {}
        self._initial: dict[str, Scalar] = {}
        self.fields = {name: self._field(name, name in on_grid) for name in given}
        self.networks = [
            Network({name: self.fields[name] for name in group}, self._reactions, self._domain)
            for group in groups
        ]
        for network in self.networks:
            network.check(lambda name, place: self._initial[name](*place))

    def _checked(self, name: str, tracer: Any) -> dict[str, Any]:
        reserved = {*_RESERVED, *"xy", *self._domain.axes}
        if not re.fullmatch(r"[^\W\d_]\w*", str(name)) or name.lower() in reserved:
            raise InputError(
                f"a tracer cannot be named {name!r}. Use letters, digits and _, start with a "
                f"letter, and avoid {', '.join(sorted(reserved))}."
            )
        if self._domain.dimension == 3 and name.lower().endswith(("_x", "_y", "_z")):
            raise InputError(f"a tracer cannot be named {name!r}: that ending marks a component.")
        parts = tracer if isinstance(tracer, Mapping) else {"initial": tracer}
        parts = {choose("tracer key", key, _KEYS): parts[key] for key in parts}
        if "inflow" in parts and not self._domain.open:
            raise InputError(f"{name} has an inflow, but the domain has no open edge.")
        for key in parts.keys() & _DECAY.keys():
            parts[key] = _DECAY[key](parts[key], f"{key} of {name}")
        return parts

    def _reaction(self, name: str, source: Any) -> Reaction | None:
        return Reaction.of(source, f"source of tracer {name}", self._domain.axes, self._parts)

    def _is_on_paths(self, group: list[str]) -> bool:
        def is_uniform(name: str) -> bool:
            if name in self._reactions:
                return not self._reactions[name].reads_place
            return "source" not in self._parts[name]

        parts = [self._parts[name] for name in group]
        if len({str(own["flow"]) if own.get("flow") is not None else None for own in parts}) > 1:
            raise InputError(f"{' and '.join(group)} react, so give all of them the same flow.")
        diffuses = any(own.get(key) for own in parts for key in ("diffusivity", "hyperdiffusivity"))
        return not diffuses and all(map(is_uniform, group))

    def _field(self, name: str, is_on_grid: bool) -> Carried:
        parts = self._parts[name]
        kept = self.kept[name] = {}
        settings: Any = {key: parts[key] for key in _DECAY if key in parts}
        if parts.get("flow") is not None:
            settings["flow"] = str(parts["flow"])
        initial = self._initial[name] = self._data(kept, "initial", parts, f"tracer {name}")
        field = Carried(initial.values, passive=True, is_on_grid=is_on_grid, **settings)
        field.exact = initial if initial.array is None else None
        field.image = kept["initial"] if isinstance(kept["initial"], Image) else None
        given = field.image.values if field.image else getattr(initial, "given", field.initial)
        field.given_range = np.nanmin(given), np.nanmax(given)
        if name in self._reactions:
            kept["source"] = self._reactions[name]
        elif "source" in parts:
            field.source = self._data(kept, "source", parts, f"source of tracer {name}")
        if "inflow" in parts:
            field.inflow = self._data(kept, "inflow", parts, f"inflow of tracer {name}")
        if field.diffuses and self._is_regional:
            need = "has a reaction that diffuses or depends on the place" if is_on_grid else ""
            raise InputError(
                f"{name} {need or 'diffuses'}, and that needs a plain box: one with no land, no "
                "open edge and no longitudes."
            )
        if field.diffuses:
            initial.check_held()
            field.initial = initial.smooth_values()
        if self._domain.open:
            field.initial = margins.padded(initial, self._domain, sharp=True).values
            if isinstance(field.source, Scalar):
                field.source = margins.padded(field.source, self._domain)
        kept |= {key: value for key, value in settings.items() if value}
        return field

    def _data(self, kept: dict[str, Any], key: str, parts: dict[str, Any], setting: str) -> Scalar:
        """In a region, an array may have a grid of its own, and holes."""
        data, domain = parts.get(key, 0), self._domain
        if self._is_regional and not isinstance(data, Scalar | Image):
            if isinstance(data, np.ndarray) and data.ndim == domain.dimension:
                data = Image.bare(data, domain)
            if is_labelled(data) or is_sequence(data):
                data = Image(labelled(data, setting, domain.axes), setting, domain)
        is_sharp = key != "source" or isinstance(data, Image)
        about = setting, key != "initial", is_sharp
        scalar = self._model._checked(data, *about, domain=domain.closed)
        kept[key] = data if isinstance(data, Image) else scalar
        return scalar
