"""Interpolation and the stack, against SciPy and exact functions."""

import numpy as np
import pytest
import scipy.ndimage

from taichi_cmm.device.backend import Backend
from taichi_cmm.errors import InputError
from taichi_cmm.grid import Grid
from taichi_cmm.maps.basis import BASES, CUBIC, HERMITE, QUINTIC
from taichi_cmm.maps.composition import compose_on_grid
from taichi_cmm.maps.flows import lagrange_weights
from taichi_cmm.maps.table import Table
from taichi_cmm.maps.walk import Walk


def evaluated(table, points):
    walk = Walk(table.backend, 1, points.shape[1], table.grid.origin)
    walk.start_at(points)
    walk.add(table, 0, 0)
    return walk.sums(0)[0]


@pytest.mark.parametrize("basis", [CUBIC, QUINTIC], ids=lambda basis: basis.name)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("axes", [2, 3])
def test_splines_equal_scipys_on_any_grid_and_far_outside_the_domain(basis, seed, axes):
    random, backend = np.random.default_rng(seed), Backend("cpu")
    if seed % 2:  # as on a GPU, where many threads share a line
        backend.lanes, backend.run_length, backend.sweep_length = 1, 1, 16
    grid = Grid(tuple(random.integers(4, 70, axes).tolist()), tuple(random.uniform(0.1, 9, axes)))
    values, points = random.normal(size=grid.shape), random.uniform(-30, 30, (axes, 501))
    cells = points / np.array(grid.spacing)[:, None]
    expected = scipy.ndimage.map_coordinates(values, cells, order=basis.taps - 1, mode="grid-wrap")
    table = Table.through(backend, basis, grid, values)
    np.testing.assert_allclose(evaluated(table, points), expected, atol=1e-10)


def test_hermite_patches_converge_at_fourth_order():
    points, errors = np.random.default_rng(0).uniform(0, 7, (2, 400)), []
    for n in (16, 32):
        grid = Grid((n, n), (2 * np.pi, 2 * np.pi))
        (x, y), h = grid.mesh(), grid.spacing[0]
        coefficients = np.empty((2 * n, 2 * n, 1))
        for a, along_x in enumerate((np.sin(x), h * np.cos(x))):
            for b, along_y in enumerate((np.cos(2 * y), -2 * h * np.sin(2 * y))):
                coefficients[a::2, b::2, 0] = along_x * along_y
        table = Table(Backend("cpu"), HERMITE, grid, 1)
        table.set_coefficients(coefficients)
        exact = np.sin(points[0]) * np.cos(2 * points[1])
        errors.append(np.abs(evaluated(table, points) - exact).max())
    assert 13 < errors[0] / errors[1] < 19


@pytest.mark.parametrize("shape", [(5, 3), (14, 70), (9, 101), (31, 700)], ids=str)
def test_the_fused_pullback_equals_scipys_on_coarser_and_finer_grids(shape):
    random, backend = np.random.default_rng(shape), Backend("cpu")
    coarse, grid = Grid((14, 190), (2.0, 3.0)), Grid(shape, (2.0, 3.0))
    head, fields = random.normal(0, 0.1, (3, *coarse.shape)), random.normal(size=(6, *coarse.shape))
    tables = Table(backend, QUINTIC, coarse, 3), Table(backend, CUBIC, coarse, 6)
    tables[0].set_values(head)
    tables[1].set_values(fields)
    out = np.empty((4, *shape))
    compose_on_grid(*tables, np.array([[0.5, 0.0, 1.0]]), grid, out)

    def spline(planes, order, points):
        cells = points / np.array(coarse.spacing)[:, None, None]
        options = {"order": order, "mode": "grid-wrap"}
        return np.array([scipy.ndimage.map_coordinates(p, cells, **options) for p in planes])

    nodes = np.array(np.broadcast_arrays(*grid.mesh()))
    *shift, source = spline(head, 5, nodes)
    scalar, gx, gy, txx, txy, tyy = spline(fields, 3, nodes + shift)
    np.testing.assert_allclose(out[0], scalar + 0.5 * shift[0] + source, atol=1e-9)
    step = np.array([1e-6, 0])[:, None, None]
    a, b = (spline(head[:2], 5, nodes + step) - spline(head[:2], 5, nodes - step)) / 2e-6
    xx = ((1 + a) * gx + b * gy) ** 2 + (1 + a) ** 2 * txx + 2 * (1 + a) * b * txy + b**2 * tyy
    np.testing.assert_allclose(out[1], xx, atol=1e-6)


def test_a_table_too_large_to_index_is_refused():
    with pytest.raises(InputError, match="8192x8192"):
        Table(Backend("cpu"), HERMITE, Grid((8192, 8192), (1, 1)), 4)


@pytest.mark.parametrize("name", BASES)
def test_a_table_stores_its_coefficients_and_a_thin_halo(name):
    table = Table(Backend("cpu"), BASES[name], Grid((256, 256), (1, 1)), 1)
    assert table.coefficients().nbytes <= table.nbytes < 1.04 * table.coefficients().nbytes


def test_positions_that_are_not_finite_stay_inside_the_table():
    table = Table.through(Backend("cpu"), QUINTIC, Grid((8, 8), (1, 1)), np.ones((8, 8)))
    wild = np.array([[np.nan, np.inf, -1e300, 0.3], [0, -np.inf, 1e300, 0.3]])
    assert evaluated(table, wild)[-1] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(5))
def test_extrapolation_is_exact_for_parabolas_on_unequal_steps(seed):
    random = np.random.default_rng(seed)
    *nodes, time = np.cumsum(random.uniform(0.1, 1, 4))
    parabola = np.polynomial.Polynomial(random.normal(size=3))
    weighted = np.dot(lagrange_weights(nodes, time), parabola(np.array(nodes)))
    assert weighted == pytest.approx(parabola(time))
