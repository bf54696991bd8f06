"""A model on its grids and its device: all that a run's states have in common."""

import copy
from functools import cached_property

from ..device.backend import Backend
from ..maps.stack import Store
from ..models import Model
from ..spectral.operators import Operators
from ..spectral.series import TERMS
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
        memory.check_fits(model, numerics, backend)
        self._terms = TERMS
        self._find_levels()
        self.first_variables = first_variables(model, self.operators(-1))
        rehearsal = Rehearsal(model, numerics, self.first_variables, backend.ranks)
        for name in rehearsal.forced:
            model.carried[name].forced = True
        self.probes = rehearsal.probes()  # of the equations, if they read the time
        self.is_steady = not self.probes and not model.has_unsteady_data
        memory.check_fits(model, numerics, backend)  # again, now that its sources are known
        self._memory_budget = memory_budget
        self.store = Store(memory.stack_budget(memory_budget, model, numerics, backend))
        self._find_transports()
        self._finer: Problem | None = None
        self._rough: Problem | None = None

    def at(self, refinement: int, is_rough: bool = False) -> "Problem":
        """The same on the grids that lie so many stages beyond these, and perhaps with the tails
        that suit rough walls. It shares their store."""
        if refinement:
            if self._finer is None:
                numerics = self.numerics.refined()
                assert numerics is not None
                self._finer = self._with(numerics, TERMS)
                budget = memory.stack_budget(
                    self._memory_budget, self.model, numerics, self.backend
                )
                self.store.limit(budget)
            return self._finer.at(refinement - 1, is_rough)
        if is_rough and self._rough is None:  # a fluid cannot stick without the first term
            is_stuck = any(field.has_no_slip for field in self.model.carried.values())
            self._rough = self._with(self.numerics, int(is_stuck))
        return self._rough if is_rough and self._rough else self

    def _with(self, numerics: Numerics, terms: int) -> "Problem":
        other = copy.copy(self)
        other.numerics, other._terms, other._finer, other._rough = numerics, terms, None, None
        vars(other).pop("samplers", None)
        other._find_levels()
        other._find_transports()
        return other

    def _find_levels(self) -> None:
        self._levels = {
            name: levels_of(
                domain, self.numerics.scaled(own), self.backend, self.model.may_grow, self._terms
            )
            for name, (domain, own) in self.model.catalogue.extents.items()
        }

    def _find_transports(self) -> None:
        about = self.numerics, self.backend
        self.transports = {
            n: Transport(self.model, n, *about, own) for n, own in self._levels.items()
        }
        self.pullbacks = {n: Pullback(t, self.store) for n, t in self.transports.items()}

    @property
    def first(self) -> Transport:
        return next(iter(self.transports.values()))

    @property
    def is_given(self) -> bool:
        return self.first.is_given

    def transport_of(self, name: str) -> Transport:
        """That of a carried field."""
        return self.transports[self.model.catalogue.named_flow(self.model.carried[name].flow)]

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

    def follows_maps(self, level: int) -> bool:
        """Unless the maps are kept, a head serves only to tell when a coarse grid is full."""
        return self.numerics.keep_maps or self.is_coarse(level)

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
