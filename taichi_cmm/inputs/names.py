"""What other programs call coordinates and the components of vectors."""

import re

from ..errors import canonical

_SUFFIX = r"(_.*|[a-w\d]{0,2}|grid|coords?|mesh|faces?|cent(er|re)s?|[^\x00-\x7f]+)"
_ROLES = {
    "t": r"t|nt|times?|sim_time|time_\w+",
    "y": rf"((n|grid_|mesh_|coord_)?yy?|x2){_SUFFIX}|lat(itude)?|points[:_]1",
    "x": rf"(?!x3)(n|grid_|mesh_|coord_)?xx?{_SUFFIX}|lon(gitude)?|points[:_]0",
}
_THIRD = rf"((n|grid_|mesh_|coord_)?zz?|x3){_SUFFIX}|points[:_]2"
COMPONENTS = {
    "velocity_x": ("u", "ux", "u_x", "vx", "v_x"),
    "velocity_y": ("v", "uy", "u_y", "vy", "v_y"),
    "velocity_z": ("w", "uz", "u_z", "vz", "v_z"),
    "magnetic_field_x": ("bx", "b_x"),
    "magnetic_field_y": ("by", "b_y"),
    "magnetic_field_z": ("bz", "b_z"),
}


def bare(name: str) -> str:
    """Without its group, its unit and its letter case."""
    return canonical(re.sub(r"\s*[(\[].*", "", name).split("/")[-1])


def roles(axes: str) -> tuple[str, ...]:
    """The coordinates go by x, y and z here, whatever the model calls them."""
    return tuple("xyz"[: len(axes)])


def role(name: str, axes: str = "xy") -> str | None:
    """Whether a name is that of one of the coordinates, by its `roles`, or of the time ("t")."""
    name = bare(name)
    if len(axes) == 3 and re.fullmatch(_THIRD, name):
        return "z"
    if name in (axes[1], axes[1] + axes[0]):
        return "y"
    return next((key for key, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)
