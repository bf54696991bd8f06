"""What a case asks to be shown, where no command says otherwise."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError, choose
from ..inputs import windows
from ..inputs.values import is_sequence, number, switch
from ..models import Model

KEYS = ("fields", "center", "width", "plane", "volume", "azimuth", "elevation")


def checked_picture(model: Model, given: Any) -> dict[str, Any]:
    """In the plain form that a case file can hold."""
    if not isinstance(given, Mapping):
        raise InputError(f"picture = {given!r}: expected a dict with some of {', '.join(KEYS)}.")
    picture = {choose("key of picture", k, KEYS): v for k, v in given.items() if v is not None}
    if "fields" in picture:
        picture["fields"] = model.named_fields(picture["fields"])
    if switch(picture.pop("volume", False), "volume"):
        picture["volume"] = True
    domain, (center, width, plane) = model.domain, map(picture.get, ("center", "width", "plane"))
    if windows.angles(*map(picture.get, ("volume", "azimuth", "elevation"))):
        windows.box(domain, center, width, plane)
    else:
        windows.window(domain, center, width, windows.picture_plane(domain, center, plane))
    for key in picture.keys() & {"center", "width", "azimuth", "elevation"}:
        value = picture[key]
        picture[key] = [number(n, key) for n in value] if is_sequence(value) else number(value, key)
    return picture
