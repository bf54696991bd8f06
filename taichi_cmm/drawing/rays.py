"""The kernel that marches a ray through a block of nodes for each pixel."""

from typing import NamedTuple

import numpy as np

from ..device.code import (
    Memory,
    Value,
    index_of,
    leave_loop,
    loop,
    maximum,
    minimum,
    variable,
    when,
    zeros,
)
from ..device.launcher import Buffer, Group, Input, Integer, Output, Real, kernel
from ..device.runtime import ti
from ..maps.jets import Tensor

SHADES = 1024  # entries of the transfer function
CHANNELS = 5  # of a pixel: red, green and blue, the light let through, and the depth of what shows
OPAQUE = 0.01  # of the light: a ray with less left ends
AMBIENT, GLOSS = 0.4, 0.3


class Rays(NamedTuple):
    """Parallel rays. Places count the block's nodes, and depths count steps."""

    corner: Real  # where the first pixel's ray is at depth 0
    across: Real  # from pixel to pixel
    upward: Real
    step: Real  # along a ray; no component is 0
    low: Real  # the corners of the part that is shown
    high: Real
    light: Real  # the direction to it
    halfway: Real  # between that and the direction to the eye
    fading: Real  # of the brightness, in a step of depth
    height: Integer  # pixels


@kernel
def march(
    task: Value, rays: Group, shape: Integer, block: Buffer, transfer: Input, pixels: Output
) -> None:
    """`block` holds the nodes' levels, from 0 to 1, and then each component of their normals.

    `transfer` holds a colour and the opacity of a step, for each of the `SHADES` levels.
    """
    column, row = ((index).cast(ti.f32) for index in (task // rays.height, task % rays.height))
    start = rays.corner + rays.across * column + rays.upward * row
    ends = list(zip((rays.low - start) / rays.step, (rays.high - start) / rays.step, strict=True))
    nears, fars = ([pick(a, b) for a, b in ends] for pick in (minimum, maximum))
    near = maximum(maximum(nears[0], nears[1]), nears[2])
    length = maximum(minimum(minimum(fars[0], fars[1]), fars[2]) - near, 0)
    strides, nodes = np.array([shape[1] * shape[2], shape[2], 1]), shape[0] * shape[1] * shape[2]
    colour, clear, most, depth = [zeros(1) for _ in range(3)], zeros(1), zeros(1), zeros(1)
    clear.set(1)
    # Equal steps from face to face, or a sheet that lies on a face would show stripes.
    count = (length + 0.999).cast(ti.i32)
    stride = length / maximum(count, 1).cast(ti.f32)
    at = variable(near + stride / 2)
    for _ in loop(count):
        place = start + rays.step * at
        cell = [index_of(p, n - 2) for p, n in zip(place, shape, strict=True)]
        shares = [p - index.cast(ti.f32) for p, index in zip(place, cell, strict=True)]
        first = np.array(cell) @ strides
        entry = index_of(_between(block, first, strides, shares) * (SHADES - 1), SHADES - 1) * 4
        opacity = transfer.at(entry + 3) * stride
        with when(opacity > 0):
            normal = np.array(
                [_between(block, first + nodes * n, strides, shares) for n in (1, 2, 3)]
            )
            gleam = normal @ rays.halfway
            for _ in range(4):
                gleam = gleam * gleam
            # Where the field is uniform, the normal is short and the light is even.
            lit = abs(normal @ rays.light) + (1 - normal @ normal) * 0.6
            weight = clear * opacity
            bright = weight * (1 - rays.fading * at)
            for n, channel in enumerate(colour):
                own = (AMBIENT + lit) * transfer.at(entry + n)
                channel.set(channel + bright * (own + GLOSS * gleam))
            with when(weight > most):
                most.set(weight)
                depth.set(at)
            clear.set(clear - weight)
        at.set(at + stride)
        with when(clear < OPAQUE):
            leave_loop()
    for n, value in enumerate((*colour, clear, depth)):
        pixels.at(task * CHANNELS + n).set(value)


def _between(block: Memory, first: Value, strides: Tensor, shares: list[Value]) -> Value:
    """Linear interpolation along each axis."""
    if not shares:
        return variable(block.at(first))
    low, high = (_between(block, at, strides[1:], shares[1:]) for at in (first, first + strides[0]))
    return low + shares[0] * (high - low)
