"""Asks a model and its terms for their sources, whether in a step or beforehand."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..models import Model
from ..models.base import velocities
from ..models.fields import Fields
from ..spectral.operators import Operators


def blank_fields(
    model: Model,
    options: Mapping[str, Any],
    operators: Mapping[str, Operators],
    time: float,
    variables: Mapping[str, Array],
) -> Fields:
    """For a step. The caller fills in their samples or their spectra."""
    catalogue = model.catalogue

    def flow_of(name: str) -> str:
        return catalogue.named_flow(model.carried[name].flow)

    def fetch(fields: Fields, name: str) -> Array:
        if name in fields.spectra:  # its values were not sampled
            own = fields.fourier_of(flow_of(name))
            return own.inverse(fields.spectra[name], parity=model.carried[name].parity)
        raise InputError(
            f"{type(model).__name__} reads '{name}' in a step, which has only its carried fields, "
            f"tracers aside: {', '.join(catalogue.active)}. Compute others from `fields.spectrum`."
        )

    bands = {name: own.band for name, own in operators.items()}
    find_velocity = functools.partial(velocities, model)
    fields = Fields(
        bands, flow_of, catalogue.parity_of, time, variables, options, fetch, find_velocity
    )
    fields.operators = operators
    return fields


def first_variables(model: Model, operators: Mapping[str, Operators]) -> dict[str, Array]:
    variables: dict[str, Array] = {}
    for term in model.catalogue.terms:
        own = term.start(operators)
        if clashes := own.keys() & variables.keys():
            raise InputError(f"the model has two variables named '{min(clashes)}'; rename one.")
        variables |= {name: np.asarray(value) for name, value in own.items()}
    return variables


def find_sources(model: Model, fields: Fields) -> dict[str, Array]:
    """Sets `fields.sources`, and returns the same before the filter."""
    sources = dict(model.sources(fields, fields.fourier))
    for term in model.catalogue.terms:
        for name, source in term.sources(fields, fields.fourier).items():
            sources[name] = source + sources.get(name, 0)
    for name, source in sources.items():
        if name not in model.carried:
            raise InputError(
                f"{type(model).__name__} has a source for '{name}', which it does not carry. "
                f"It carries: {', '.join(model.carried)}."
            )
        field = model.carried[name]
        operators = fields.operators_of(field.flow)
        band, kind = operators.band, np.result_type(operators.source_filter, 1j)
        if np.shape(source) != (shape := (3,) * field.is_vector + band.shape):
            source = np.broadcast_to(source, shape)  # it may be given as 0
        source = np.asarray(source).astype(kind, copy=False)
        sources[name] = source = band.continued(source, field.source_parity)
        filtered = band.filtered(operators.source_filter, source, field.source_parity)
        fields.sources[name] = filtered.astype(kind, copy=False)
    for term in model.catalogue.terms:
        term.amend(fields, sources)
    return sources
