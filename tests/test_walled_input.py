"""What goes into a box with walls, and that nothing of its image comes out."""

from pathlib import Path

import matplotlib.figure
import numpy as np
import pytest
import xarray
from conftest import simulate

import taichi_cmm as cmm

BOX = {"size": (2, 1), "origin": (0, 1), "walls": "y"}
ROWS = {
    "both": lambda n: np.linspace(1, 2, n),
    "near": lambda n: 1 + np.arange(n) / n,
    "centres": lambda n: 1 + (np.arange(n) + 0.5) / n,
}
X = np.arange(24) / 12
pytestmark = pytest.mark.usefixtures("resolved")


def potential(x, y):
    return 2 + 0.7 * y + np.sin(np.pi * y) * np.cos(np.pi * x + 1) * np.exp(np.cos(np.pi * y))


def dye(x, y):
    return np.exp(np.cos(np.pi * y)) * np.cos(np.pi * x)


def on(function, y):
    return function(*np.meshgrid(X, y, indexing="ij"))


def labelled(function, y):
    return xarray.DataArray(on(function, y), {"x": X, "y": y})


def assert_reads_right(model, limit=1e-6):
    simulation, points = simulate(model, 16), model.domain.scattered(200)
    assert model.mean_field == pytest.approx((0.7, 0), abs=limit)
    whole = simulation.evaluate("potential", *points) + 0.7 * points[1]
    assert whole == pytest.approx(potential(*points), abs=limit)
    assert simulation.evaluate("dye", *points) == pytest.approx(dye(*points), abs=1e-4)


@pytest.mark.parametrize("count", [32, 33])
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.warned("too fine")
def test_coordinates_or_the_case_say_where_the_rows_lie_and_values_only_refuse(rows, count):
    y = ROWS[rows](count)
    a, ink = labelled(potential, y), labelled(dye, y)
    assert_reads_right(cmm.MHD(**BOX, potential=a, tracers={"dye": ink}))
    key = {"both": 'endpoint = "y"', "near": "endpoint = false", "centres": 'centered = "y"'}[rows]
    plain = {"potential": a.values, "tracers": {"dye": ink.values}}
    if rows == ("near", "both")[count % 2]:
        assert_reads_right(cmm.MHD(**BOX, **plain))
    else:
        with pytest.raises(cmm.InputError, match=f"fit the walls only if .*`{key}`"):
            cmm.MHD(**BOX, **plain)
    np.savez("a.npz", potential=a, dye=ink)
    Path("case.toml").write_text(
        'model = "mhd"\n[domain]\nsize = [2, 1]\norigin = [0, 1]\nwalls = "y"\n[initial]\n'
        f'potential = {{file = "a.npz", {key}}}\n[tracers]\ndye = {{file = "a.npz", {key}}}'
    )
    assert_reads_right(cmm.load_case("case.toml").model)


LEVELS = {
    "far wall": 1 + np.arange(1, 33) / 32,
    "neither wall": 1 + np.arange(1, 96) / 96,
    "halo": 1 + (np.arange(-3, 35) + 0.5) / 32,
    "halo and walls": 1 + np.arange(-2, 35) / 32,
    "Gauss": 1.5 + np.cos(np.pi * (np.arange(64) + 0.5) / 64) / 2,
    "Lobatto": 1.5 + np.cos(np.pi * np.arange(65) / 64) / 2,
    "stretched": 1 + np.sinh(np.linspace(0, 1, 90)) / np.sinh(1),
}


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.filterwarnings("error::taichi_cmm.InputWarning")
@pytest.mark.warned("too fine")
def test_any_levels_are_read_by_their_coordinates_whatever_lies_beyond_the_walls(levels):
    a, ink = (labelled(f, LEVELS[levels]) for f in (potential, dye))
    a = a.where(abs(a.y - 1.5) <= 0.5)
    assert_reads_right(cmm.MHD(**BOX, potential=a, tracers={"dye": ink}))
    for wrong in ({"size": (2, 1.2)}, {"size": (2, 0.4)}, {"origin": (0, 0)}):
        with pytest.raises(cmm.InputError, match="but the walls are at"):
            cmm.MHD(**BOX | wrong, potential=a)


def test_levels_too_uneven_for_their_values_are_refused():
    y = np.sort(np.r_[np.linspace(1, 2, 9), 1.501, 1.502])
    with pytest.raises(cmm.InputError, match="too uneven"):
        cmm.MHD(**BOX, tracers={"dye": labelled(lambda x, y: 1.0 * (y > 1.5005), y)})


@pytest.mark.parametrize("rows", ROWS)
def test_coordinates_give_the_size_of_a_walled_box_only_if_they_settle_it(rows):
    given = {"walls": "y", "origin": (0, 1), "potential": labelled(potential, ROWS[rows](32))}
    if rows == "centres":
        with pytest.warns(cmm.InputWarning, match=r"\[1, 2\] with walls in y"):
            cmm.MHD(**given)
    else:
        with pytest.raises(cmm.InputError, match=r"may lie on the far wall or not.*size"):
            cmm.MHD(**given)


@pytest.mark.filterwarnings("ignore::taichi_cmm.InputWarning")
@pytest.mark.parametrize(
    "flow",
    [
        {"velocity": ("y", 0)},
        {"stream_function": "y^2/2"},
        {"vorticity": -1, "mean_flow": (1.5, 0)},
        {"velocity": (on(lambda x, y: y, ROWS["near"](16)), 0)},
    ],
)
def test_a_shear_flow_may_differ_between_the_walls(flow):
    simulation, y = simulate(cmm.Euler(**BOX, **flow)).run(0.3), np.linspace(1, 2, 5)
    assert simulation.evaluate("vorticity", 0.3, y) == pytest.approx(-1, abs=1e-5)
    assert simulation.evaluate("velocity", 0.3, y)[0] == pytest.approx(y, abs=1e-6)


def test_a_given_stream_function_may_move_the_channel_as_a_whole():
    model = cmm.Advection(**BOX, stream_function="2*t*y", tracers={"dye": "sin(pi*x) * y"})
    assert simulate(model).run(1).evaluate("dye", 0.5, 2) == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        (cmm.Euler, {"velocity": (0, "(y - 1)*sin(pi*x)")}, "velocity crosses the wall at y = 2"),
        (cmm.MHD, {"magnetic_field": (0, 1)}, "magnetic_field crosses the wall at y = 1"),
        (cmm.MHD, {"potential": "(2 - y)*cos(pi*x)"}, "potential varies .* the wall at y = 1"),
        (cmm.MHD, {"potential": labelled(dye, ROWS["centres"](32))}, "potential varies .* y = 2"),
        (cmm.MHD, {"mean_field": (1, 0.1)}, "mean_field .* crosses the wall at y = 1"),
        (cmm.Euler, {"mean_flow": (0, 1)}, "mean_flow .* crosses the wall"),
        (cmm.Advection, {"velocity": (0, "t"), "tracers": {"a": 0}}, "y = 1 at t = 0.013"),
        (cmm.MHD, {"potential_forcing": 1}, "wall at y = 1, and without a resistivity"),
        (cmm.Euler, {"walls": "z"}, "The axes are x, y"),
        (cmm.Euler, {"walls": True}, "name the axes"),
        (cmm.Euler, {"rotation": (0, 0, 1)}, "needs a volume"),
        (cmm.Euler, {"walls": None, "beta": 1, "mean_flow": (0, 1)}, "without end"),
        (cmm.Boussinesq, {"walls": "x", "buoyancy_walls": "fixed"}, "a floor and a lid"),
        (cmm.Vlasov, {"walls": "x", "distribution": 1}, "has no walls"),
    ],
)
def test_what_breaks_a_wall_is_named(kind, given, message):
    with pytest.raises(cmm.InputError, match=message):
        kind(**BOX | given)


@pytest.mark.parametrize("ramp", ["0.7*y + 0.1", on(lambda x, y: 0.7 * y, ROWS["near"](16))])
def test_a_potential_may_be_a_uniform_field_and_nothing_else(ramp):
    simulation = simulate(cmm.MHD(**BOX, potential=ramp)).run(0.1)
    assert np.abs(simulation.sample("current")).max() < 1e-12


def test_a_slight_misfit_is_named_and_leaves_no_false_sheet():
    with pytest.warns(cmm.InputWarning, match=r"wall at y = [12].*removed"):
        model = cmm.MHD(**BOX, potential="y + 1e-4*cos(pi*x)")
    assert np.abs(simulate(model).sample("current", 64)).max() < 1e-6
    with pytest.warns(cmm.InputWarning, match="buoyancy reaches 1 on the wall.*insulating"):
        cmm.Boussinesq(**BOX, buoyancy="cos(pi*x)", diffusivity=1)


def test_a_doubt_about_an_arrays_rows_is_named():
    def sheet(rows):
        field = on(lambda x, y: np.tanh(8 * (y - 1.5)), ROWS[rows](32))
        return cmm.MHD(**BOX, magnetic_field=(field, 0))

    assert abs(sheet("near").mean_field[0]) < 1e-3
    with pytest.warns(cmm.InputWarning, match="one cell short of the wall at y = 2"):
        sheet("both")


def test_a_given_flow_that_comes_to_cross_a_wall_is_stopped():
    model = cmm.Advection(**BOX, velocity=("cos(pi*y)", "t > 0.5"), tracers={"dye": "y"})
    with pytest.raises(cmm.InputError, match="crosses the wall"):
        simulate(model).run(1)


@pytest.mark.warned("outgrown")
def test_a_run_shows_only_its_box_and_resumes(command):
    def model():
        eddy = on(potential, ROWS["both"](33)) / 5
        return cmm.MHD(**BOX, stream_function=eddy, potential=potential, tracers={"dye": "y < 1.3"})

    simulation = simulate(model(), dt=2e-3)
    simulation.track(line=(0, 1, 2, 2), count=9)
    cmm.record(simulation, 0.02, "run")
    run, whole = cmm.resume("run", 0.04), simulate(model(), dt=2e-3).run(0.04)
    end = run.at()
    assert end.sample("current") == pytest.approx(whole.sample("current"), abs=1e-9)
    assert end.numerics.map_grid == (32, 16)
    assert "[1, 2] with walls in y" in command("info", "run")
    snapshots, tracks = (xarray.load_dataset(f"run/{n}.nc") for n in ("snapshots", "particles"))
    assert snapshots.y.values == pytest.approx(1 + np.arange(28) / 28)
    assert [tracks.y.min(), tracks.y.max()] == pytest.approx([1, 2], abs=1e-12)
    assert 1 <= end.peak("current", center=(1, 1), width=1.5)[1] <= 2
    for beyond in (
        lambda: end.evaluate("dye", 0, 2.001),
        lambda: end.sample("dye", 8, center=(0, 1.9), width=0.5),
        lambda: cmm.track(run, [(0, 2.5)]),
    ):
        with pytest.raises(cmm.InputError, match="beyond the wall at y = 2"):
            beyond()
    axes = end.plot("current", 16, center=(1, 2), width=1, ax=matplotlib.figure.Figure().gca())
    assert axes.images[0].get_array().mask.all(1).tolist() == [False] * 9 + [True] * 7

    Path("again.toml").write_text(
        'model = "mhd"\n[domain]\nsize = [2, 1]\norigin = [0, 1]\nwalls = "y"\n[initial]\n'
        'potential = {file = "run/snapshots.nc", index = 0}\n'
    )
    with pytest.warns(cmm.InputWarning, match="mean_field"):
        again = simulate(cmm.load_case("again.toml").model)
    first = run.at(0).sample("magnetic_field", 9)
    assert again.sample("magnetic_field", 9) == pytest.approx(first, abs=1e-5)


def test_an_oblique_plane_has_nothing_beyond_the_walls():
    simulation = simulate(cmm.Advection(size=(1, 1, 1), walls="z", tracers={"dye": "z"}), 8)
    view = {"plane": "x = z", "width": 3}
    with pytest.warns(cmm.InputWarning, match="NaN"):
        values = simulation.sample("dye", 12, **view)
    z = (grid := simulation.grid(12, **view)).placed(grid.mesh())[2]
    assert values == pytest.approx(np.where(abs(z - 0.5) <= 0.5, z, np.nan), nan_ok=True)
