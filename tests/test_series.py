"""Series and splines between walls, on seeded fields that meet no condition there."""

import numpy as np
import pytest

from taichi_cmm.grid import Domain
from taichi_cmm.inputs import samples
from taichi_cmm.spectral.parity import FREE, even, sampled
from taichi_cmm.spectral.transforms import fourier_on

SIZE = (1.0, 1.5, 2.0)
WALLS = [(2, (0,)), (2, (1,)), (2, (0, 1)), (3, (0,)), (3, (1,)), (3, (2,)), (3, (0, 1, 2))]


class Smooth:
    """A product over the axes: of a wave along the walls, and exp(r x) cos(k x + φ) across."""

    def __init__(self, domain, seed):
        self.domain, self.numbers = domain, np.random.default_rng(seed).uniform(0.5, 1.5, (3, 3))

    def __call__(self, *points, slope=None):
        result = 1.0
        for axis, (at, side) in enumerate(zip(points, self.domain.size, strict=True)):
            r, k, phase = self.numbers[axis]
            rate = r + 2j * k if axis in self.domain.walls else 2j * np.pi / side
            result = result * (rate ** (axis == slope) * np.exp(rate * at + 1j * phase)).real
        return result


def box(dimension, walls, has_images=False):
    return Domain(SIZE[:dimension], (0.0,) * dimension, "xyz"[:dimension], True, walls, has_images)


def transforms(domain, cells):
    counts = tuple(cells if axis in domain.walls else 6 for axis in range(domain.dimension))
    return fourier_on(domain.nodes(counts))


@pytest.mark.parametrize(("dimension", "walls"), WALLS)
@pytest.mark.parametrize("has_images", [False, True])
def test_any_parity_holds_a_smooth_field_to_fourth_order(dimension, walls, has_images):
    domain, random = box(dimension, walls, has_images), np.random.default_rng(len(walls))
    field, parity = Smooth(domain, dimension), tuple(random.choice([-1, 1], dimension).tolist())
    errors = []
    for cells in (16, 32):
        fourier = transforms(domain, cells)
        spectrum, fine = (
            fourier.forward(field(*fourier.grid.mesh()), parity),
            fourier.grid.refined(1.5),
        )
        exact = field(*fine.mesh())
        errors.append(np.abs(fourier.inverse(spectrum, fine, parity) - exact).max() / np.ptp(exact))
    assert errors[1] < min(5e-6, errors[0] / 12)


@pytest.mark.parametrize("cells", [40, 150])  # by a matrix, and by an FFT
@pytest.mark.parametrize("sign", [-1, 1])
def test_filters_slopes_and_means_are_right_up_to_the_walls(cells, sign):
    field, parity = Smooth(domain := box(2, (0, 1)), cells), (1, sign)
    fourier = transforms(domain, cells)
    values, limit = field(*fourier.grid.mesh()), 3e-4 * (40 / cells) ** 3
    spectrum = fourier.forward(values, parity)
    passed = fourier.filtered(
        fourier.filter("smooth", fourier.grid.wavenumbers(0.7)), spectrum, parity
    )
    assert fourier.inverse(passed, parity=parity) == pytest.approx(values, abs=limit / 10)
    slope = fourier.inverse(fourier.slope(spectrum, 1, parity), parity=(1, -sign))
    assert slope == pytest.approx(field(*fourier.grid.mesh(), slope=1), abs=5 * limit)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    exact = (
        weights @ field(*np.ix_(*(side * (nodes + 1) / 2 for side in domain.size))) @ weights / 4
    )
    assert fourier.mean(values) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("parity", [-2, -1, 1])
def test_a_filter_that_is_used_again_and_again_magnifies_nothing(parity):
    fourier, own = transforms(box(2, (1,)), 48), sampled((1, parity))
    gain = fourier.filter("smooth", fourier.grid.wavenumbers(0.7))
    spikes = np.eye(49)[:, None, :] * np.ones((6, 1))
    answers = [
        fourier.inverse(fourier.filtered(gain, fourier.forward(s, own), own), parity=own)[0]
        for s in spikes
    ]
    roots = np.sqrt(np.r_[0.5, np.ones(47), 0.5])
    assert np.linalg.norm(np.array(answers) * roots / roots[:, None], 2) < 1.05


@pytest.mark.parametrize(("dimension", "walls"), WALLS)
def test_an_equation_may_transform_values_of_mixed_parity_with_their_images(dimension, walls):
    field = Smooth(domain := box(dimension, walls, has_images=True), 5)
    own = transforms(domain, 24)
    fourier, inside = own.handed, field(*own.grid.mesh())
    mesh = fourier.grid.mesh(fourier.rows)
    assert fourier.mean(field(*mesh)) == pytest.approx(own.mean(inside), abs=1e-12)
    odd, plain = (
        own.with_images(inside, even(dimension, -FREE)),
        own.with_images(inside, even(dimension)),
    )
    for values, factor in ((odd, 1), (odd + 2 * plain, 3)):
        spectrum = fourier.forward(values)
        assert own.spread(fourier.inverse(spectrum)) == pytest.approx(factor * inside, abs=0.02)
        continued = own.inverse(own.continued(spectrum, even(dimension)), parity=even(dimension))
        assert continued == pytest.approx(factor * inside, abs=0.02)
    assert fourier.forward(odd) == pytest.approx(own.forward(inside, even(dimension, -FREE)))


@pytest.mark.parametrize(("sign", "wave"), [(1, np.cos), (-1, np.sin)])
def test_a_spline_is_as_good_beside_a_wall_as_inside_and_exact_for_a_cubic(sign, wave):
    domain, y = Domain((1.0, 1.0), walls=(1,)), np.linspace(0, 1, 641)

    def errors(function):
        values = np.tile(function(np.linspace(0, 1, 65)), (8, 1))
        spline = samples.spline(values, domain.walls, (1, sign))
        return np.abs(samples.spline_at(spline, domain, 0 * y, y) - function(y))

    assert errors(lambda y: 1 + y - 3 * y**2 + y**3).max() < 1e-11
    for number in (17, 24, 31):
        found = errors(lambda y, n=number: wave(n * np.pi * y))
        assert found.max() < 1.5 * found[250:390].max()
