"""A model on its grids and its device: all that a run's states have in common."""

from functools import cached_property

from ..device.backend import Backend
from ..maps.stack import Store
from ..models import Model
from ..spectral.operators import Operators
from . import memory
from .content import Content, contents, initial_content
from .equations import first_variables
from .levels import levels_of
from .numerics import Numerics
from .pullback import Pullback
from .rehearsal import Rehearsal
from .sampler import Sampler
from .transport import Transport


class Problem:
    def __init__(
        self, model: Model, numerics: Numerics, backend: Backend, memory_budget: float | str | None
    ) -> None:
        self.model, self.numerics, self.backend = model, numerics, backend
        self.terms = {str(number): term for number, term in enumerate(model.catalogue.terms)}
        extents = model.catalogue.extents
        memory.check_fits(model, numerics, backend)
        self._levels = {
            name: levels_of(domain, numerics.scaled(resolution), backend, model.may_grow)
            for name, (domain, resolution) in extents.items()
        }
        self.first_variables = first_variables(model, self.operators(-1))
        rehearsal = Rehearsal(model, numerics, self.first_variables, backend.ranks)
        for name in rehearsal.forced:
            model.carried[name].forced = True
        self.probes = rehearsal.probes()  # of the equations, if they read the time
        self.is_steady = not self.probes and not any(f.unsteady for f in model.catalogue.given)
        memory.check_fits(model, numerics, backend)  # again, now that its sources are known
        self.store = Store(memory.stack_budget(memory_budget, model, numerics, backend))
        self.transports = {
            name: Transport(model, name, numerics, backend, self._levels[name]) for name in extents
        }
        self.pullbacks = {n: Pullback(t, self.store) for n, t in self.transports.items()}

    @property
    def first(self) -> Transport:
        return next(iter(self.transports.values()))

    def transport_of(self, name: str) -> Transport:
        """That of a carried field."""
        return self.transports[self.model.catalogue.named_flow(self.model.carried[name].flow)]

    def flow_of_term(self, key: str) -> str:
        return self.model.catalogue.named_flow(self.terms[key].flow)

    @cached_property
    def samplers(self) -> dict[str, Sampler]:
        return {name: Sampler(self.model, pullback) for name, pullback in self.pullbacks.items()}

    @cached_property
    def initial_contents(self) -> dict[str, Content]:
        return {name: initial_content(self.model, name) for name in self.model.carried}

    @cached_property
    def contents(self) -> list[Content]:
        """Of all that the flows' grids must hold."""
        return list(contents(self.model))

    def operators(self, level: int) -> dict[str, Operators]:
        return {name: levels[level].operators for name, levels in self._levels.items()}

    def is_coarse(self, level: int) -> bool:
        return 0 <= level < len(self.first.levels) - 1

    @property
    def head_bytes(self) -> int:
        """About the size of what a picture needs of a state, on the final grids."""
        numbers = 0
        for own in self.transports.values():
            widths = (own.carried[name].width for name in (*own.accumulated, *own.diffusing))
            numbers += (own.domain.dimension + sum(widths)) * own.layout.map_grid.points
        return numbers * self.backend.dtype.itemsize

    def rest(self) -> None:
        """Frees what only a walk needs."""
        for pullback in self.pullbacks.values():
            pullback.rest()
