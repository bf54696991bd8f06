"""What a case's `picture` asks to be shown, where no command says otherwise."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from ..errors import InputError, choose
from ..grid import Domain, Grid, Pair
from ..inputs import windows
from ..inputs.values import is_sequence, number, switch
from ..models import Model


@dataclass(frozen=True)
class Framing:
    """Its values are plain ones, which a case file can hold. None leaves a choice to the model."""

    fields: list[str] | None = None
    center: Any = None
    width: Any = None
    plane: str | None = None
    volume: bool = False
    azimuth: float | None = None
    elevation: float | None = None

    @classmethod
    def checked(cls, model: Model, given: Any) -> Self:
        if not isinstance(given, Mapping):
            raise InputError(
                f"picture = {given!r}: expected a dict with some of {', '.join(KEYS)}."
            )
        keys = {choose("key of picture", k, KEYS): v for k, v in given.items() if v is not None}
        if "fields" in keys:
            keys["fields"] = model.catalogue.named_fields(keys["fields"])
        keys["volume"] = switch(keys.get("volume", False), "volume")
        cls(**keys).part(model.domain)  # refuses one that cannot be shown
        for key in keys.keys() & {"center", "width", "azimuth", "elevation"}:
            value = keys[key]
            keys[key] = (
                [number(n, key) for n in value] if is_sequence(value) else number(value, key)
            )
        return cls(**keys)

    @property
    def section(self) -> dict[str, Any]:
        """`[picture]` in a case file."""
        return {k: v for k, v in asdict(self).items() if v is not None and v is not False}

    @property
    def angles(self) -> Pair | None:
        """From which the volume is seen. None if a plane is shown."""
        return windows.angles(self.volume, self.azimuth, self.elevation)

    def part(self, domain: Domain) -> Grid:
        """Of the domain that is shown, as a grid of one cell."""
        if self.angles:
            return windows.box(domain, self.center, self.width, self.plane)
        return windows.picture_window(domain, self.center, self.width, self.plane)


KEYS = tuple(asdict(Framing()))
