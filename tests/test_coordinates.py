"""Files that say where their values are: each value is read at its own coordinate, or refused."""

import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
from conftest import SMALL, simulate

import taichi_cmm as cmm
from benchmarks.common import relative_error

H = 2 * np.pi / 32
NODES = np.arange(32) * H
POINTS = np.random.default_rng(0).uniform(-7, 7, (2, 200))

pytestmark = pytest.mark.filterwarnings("ignore:the domain is")


def w(x, y):
    return np.sin(x + 0.3) * np.cos(2 * y + 0.1) + 0.5 * np.cos(3 * x - y)


def labelled(x, y, function=w, dims=("x", "y")):
    return xarray.DataArray(function(x[:, None], y), dict(zip(dims, (x, y), strict=True)), dims)


def load(initial, more="", model="euler"):
    Path("case.toml").write_text(f'model = "{model}"\n[initial]\n{initial}\n{more}', "utf-8")
    return cmm.load_case("case.toml").model


def error(model, field="vorticity", exact=w):
    return relative_error(simulate(model).evaluate(field, *POINTS), exact(*POINTS))


def write_points(path, x, y, header="x,y,u,vorticity", digits="%.17g", delimiter=","):
    x, y = (c.ravel() for c in np.meshgrid(x, y))
    rows = np.random.default_rng(0).permutation(np.transpose([x, y, 0 * x, w(x, y)]))
    np.savetxt(path, rows, digits, delimiter, header=header, comments="")


def write_hdf5(path, x, y):
    with h5py.File(path, "w") as file:
        file["fields/vorticity"], file["grid/x"], file["grid/y"] = w(x[:, None], y), x, y


def write_bordered(path, x, y):
    lines = [["y\\x", *x], *([b, *w(x, b)] for b in y)]
    Path(path).write_text("\n".join(",".join(map(str, line)) for line in lines))


def meshed(x, y):
    x, y = np.meshgrid(x, y)
    return {"X": x, "Y": y, "W": w(x, y)}


WRITERS = {
    "classic.nc": lambda path, x, y: labelled(x, y).T.to_netcdf(path, engine="scipy"),
    "hdf5.nc": lambda path, x, y: labelled(x, y[::-1]).to_netcdf(path, engine="netcdf4"),
    "single.nc": lambda path, x, y: (
        labelled(x, y).assign_coords(x=np.float32(x), y=np.float32(y)).to_netcdf(path)
    ),
    "mesh.npz": lambda path, x, y: np.savez(path, **meshed(x, y)),
    "mesh.mat": lambda path, x, y: scipy.io.savemat(path, meshed(x, y)),
    "points.csv": write_points,
    "points.dat": lambda path, x, y: write_points(
        path, x, y, "# X[m] Y[m] u Vorticity", "%.6f", " "
    ),
    "bordered.csv": write_bordered,
    "beside.h5": write_hdf5,
}
GRIDS = {
    "centred": (NODES - np.pi, NODES - np.pi, (2, 2), (-1, -1)),
    "cells": (NODES + H / 2, NODES + H / 2, (2, 2), (0, 0)),
    "wide": (np.arange(64) * H, NODES, (4, 2), (0, 0)),
    "ghosts": (np.arange(-1, 33) * H, np.arange(-2, 34) * H + H / 2, (2, 2), (0, 0)),
    "closed": (np.arange(33) * H, NODES + H, (2, 2), (0, 0)),
}


@pytest.mark.filterwarnings("ignore:.*does not say which axis")
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", WRITERS)
def test_values_land_on_their_coordinates_and_give_the_domain(name, grid):
    x, y, size, origin = GRIDS[grid]
    WRITERS[name](name, x, y)
    model = load(f'vorticity = "{name}"')
    assert model.size == tuple(np.pi * np.array(size))
    assert model.origin == pytest.approx(np.pi * np.array(origin))
    assert error(model) < 3e-6


@pytest.mark.parametrize("seed", range(5))
def test_any_offset_is_placed_in_any_domain_of_that_period(seed):
    x0, y0, *origin = np.random.default_rng(seed).uniform(-9, 9, 4)
    array = labelled(NODES + x0, NODES + y0)
    model = cmm.Euler(vorticity=array, tracers={"dye": array}, size=2 * np.pi, origin=origin)
    assert error(model) < 3e-6 and error(model, "dye") < 1e-5
    assert error(cmm.Euler(vorticity=array)) < 3e-6


def test_a_domain_taken_from_a_file_is_announced_and_stored(command):
    labelled(np.arange(64) * H - 2 * np.pi, NODES).to_netcdf("w.nc")
    load('vorticity = "w.nc"')
    output = command("run", "case.toml", *SMALL, "--t-end", "0.01", "--out", "run")
    assert (
        "the domain is [-6.28319, 6.28319) x [0, 6.28319), from the coordinates of w.nc" in output
    )
    first = xarray.load_dataset("run/snapshots.nc").isel(time=0)
    np.testing.assert_allclose(first.vorticity, w(first.x, first.y), atol=1e-5)
    assert first.x[0] == -2 * np.pi and cmm.open_run("run").model.origin == (-2 * np.pi, 0)


def test_values_never_choose_the_period():
    def blob(x, y):
        return np.exp(-4 * (x**2 + y**2))

    def wave(x, y):
        return w(np.pi * x / 5, np.pi * y / 5)

    closed, half_open = np.linspace(-5, 5, 65), np.linspace(-5, 5, 64, endpoint=False)
    for function in (blob, wave):
        model = cmm.Advection(tracers={"dye": labelled(half_open, half_open, function)})
        assert (model.size, model.origin) == ((10, 10), (-5, -5))
        with pytest.raises(cmm.InputError, match=r"may be 10 or 10\.156.*size.*`endpoint`"):
            cmm.Advection(tracers={"dye": (array := labelled(closed, closed, function))})
        array.to_netcdf("a.nc")
        model = load("", '[tracers]\ndye = {file = "a.nc", endpoint = true}', "advection")
        assert (model.size, model.origin) == ((10, 10), (-5, -5))
        assert model.carried["dye"].initial == pytest.approx(array.values[:-1, :-1])


@pytest.mark.parametrize("seed", range(4))
def test_uneven_nodes_along_a_periodic_axis(seed):
    random, even = np.random.default_rng(seed), np.arange(96 + seed % 2) * 2 * np.pi / 96
    y = random.uniform(-3, 3) + even + random.uniform(0.005, 0.4) * np.sin(even)
    array = labelled(NODES, y).isel(y=random.permutation(len(y)))
    assert error(cmm.Euler(vorticity=array, size=2 * np.pi)) < 3e-6
    with pytest.raises(cmm.InputError, match="conflicts with the domain's size"):
        cmm.Euler(vorticity=array, size=(2 * np.pi, 7))


def test_a_key_says_that_plain_rows_lie_at_the_centres_of_cells():
    np.save("w.npy", w(NODES[:, None] + H / 2, NODES))
    assert error(load('vorticity = {file = "w.npy", centered = "x"}')) < 3e-6


@pytest.mark.parametrize("name", ["psi.nc", "xarray.nc"])
@pytest.mark.filterwarnings("error::taichi_cmm.InputWarning")
def test_a_sampled_stream_function_keeps_its_mean_flow_and_its_walls(command, name):
    box = {"size": (2, 1), "walls": "y", "stream_function": "0.3*y + sin(pi*y)*cos(pi*x)/9"}
    for kind in (cmm.Euler, cmm.Advection):
        run = cmm.record(simulate(kind(**box)), 0.01)
        command("sample", run.path, "--field", "stream_function", "-o", "psi.nc")
        run.at().to_xarray("stream_function").to_netcdf("xarray.nc")
        given = f'stream_function = "{name}"', '[domain]\nwalls = "y"'
        with pytest.warns(cmm.InputWarning, match="mean_(flow|velocity) .* is taken|the domain is"):
            found = simulate(load(*given)).sample("velocity", 7)
            with pytest.raises(cmm.InputError, match="Sample the velocity"):
                load(*given, "advection")
        assert found == pytest.approx(run.at().sample("velocity", 7), abs=1e-4)
    assert "leaves out mean_flow" in command("sample", run.path, "--field", "stream_function")


@pytest.mark.filterwarnings("error::taichi_cmm.InputWarning")
@pytest.mark.parametrize("edge", ["sin(pi/2*min(min(x,20-x),1))^2", "sqrt(x*(20-x))^4/1e4"])
def test_a_formula_is_periodic_if_it_joins_within_the_box(edge):
    model = cmm.Advection(size=(20, 10), velocity=(0, f"{edge}*(x-5)"))
    assert simulate(model).evaluate("velocity", 10, 0)[1] == pytest.approx(5, abs=1e-2)


@pytest.mark.parametrize("dims", [("xF", "yC", "xC", "yF"), ("x_u", "y_u", "x_v", "y_v")])
def test_a_staggered_velocity(dims):
    u = labelled(NODES, NODES + H / 2, lambda x, y: -np.sin(x + 0.3) * np.sin(2 * y), dims[:2])
    v = labelled(NODES + H / 2, NODES, lambda x, y: -np.cos(x + 0.3) * np.cos(2 * y) / 2, dims[2:])
    xarray.Dataset({"u": u.T, "v": v.T}).to_netcdf("uv.nc")
    with warnings.catch_warnings(action="error"):
        models = load('velocity = "uv.nc"'), cmm.Euler(velocity=(u, v))
    for model in models:
        assert error(model, exact=lambda x, y: 2.5 * np.sin(x + 0.3) * np.cos(2 * y)) < 3e-6


def test_a_dataset_in_python_and_dedalus_scales():
    with h5py.File("d.h5", "w") as file:
        file["tasks/w"] = [0 * w(NODES[:, None], NODES), w(NODES[:, None] + 1, NODES)]
        file["tasks/last"] = file["tasks/w"][1:]
        scales = {"sim_time": [0.0, 0.5], "x_hash_1": NODES + 1, "y_hash_2": NODES}
        for axis, (name, values) in enumerate(scales.items()):
            file[f"scales/{name}"] = values
            file[f"scales/{name}"].make_scale(name)
            for task in ("w", "last")[: 1 + (axis > 0)]:
                file[f"tasks/{task}"].dims[axis].attach_scale(file[f"scales/{name}"])
        model = cmm.Euler(vorticity=file["tasks/last"])
    assert error(model) < 3e-6
    assert error(load('vorticity = {file = "d.h5", variable = "w", time = 0.5}')) < 3e-6


def test_bare_indices_and_ignored_coordinates_stretch_over_the_domain():
    array = labelled(NODES, NODES)
    assert (
        error(cmm.Euler(vorticity=array.assign_coords(x=np.arange(32), y=np.arange(1.0, 33))))
        < 3e-6
    )
    array.assign_coords(x=NODES**2, y=NODES * 1e3).to_netcdf("w.nc")
    assert error(load('vorticity = {file = "w.nc", coordinates = false}')) < 3e-6


@pytest.mark.parametrize(
    ("array", "domain", "cause"),
    [
        (
            labelled(NODES, NODES + 0.2 * np.sin(NODES)),
            "",
            "y coordinates of w.nc are uneven. Give",
        ),
        (labelled(np.arange(64) * H, NODES), 'size = "2*pi"', "period of 12.5664.* conflicts"),
        (labelled(NODES, NODES), "size = 1", "coordinates = false"),
        (labelled(np.arange(33) * H, NODES, np.add), 'size = "2*pi"', "the values there differ"),
        (labelled(NODES, NODES).expand_dims(time=[0, 0.5]), "", "holds 2 times: 0, 0.5"),
    ],
)
def test_what_cannot_be_placed_is_refused(array, domain, cause):
    array.to_netcdf("w.nc")
    with pytest.raises(cmm.InputError, match=cause):
        load('vorticity = "w.nc"', f"[domain]\n{domain}")


def test_tables_and_meshes_that_are_no_even_grid_are_refused():
    write_points("a.csv", NODES, NODES, header="")
    write_points("b.csv", NODES, NODES)
    Path("b.csv").write_text(Path("b.csv").read_text().rsplit("\n", 2)[0])
    sheared = meshed(NODES, NODES)
    np.savez("c.npz", **sheared | {"X": sheared["X"] + 0.1 * sheared["Y"]})
    np.save("e.npy", np.pad(w(NODES[:, None], NODES), 1, "wrap"))
    causes = {"a.csv": "header", "b.csv": "1023 points", "c.npz": "sheared"}
    for name, cause in (causes | {"e.npy": "2 ghost rows"}).items():
        with pytest.raises(cmm.InputError, match=cause):
            load(f'vorticity = "{name}"')


@pytest.mark.parametrize("shape", [(33, 32), (32, 33), (33, 33)])
def test_endpoint_cuts_only_the_edges_that_repeat(shape):
    np.save("w.npy", w(np.arange(shape[0])[:, None] * H, np.arange(shape[1]) * H))
    with pytest.raises(cmm.InputError, match="endpoint = true"):
        load('vorticity = "w.npy"')
    assert error(load('vorticity = {file = "w.npy", endpoint = true}')) < 3e-6


@pytest.mark.parametrize("marks", [",.", ".,", "'.", " ,"])
def test_thousands_separators(marks):
    spell = str.maketrans(",.", marks)
    rows = (";".join(f"{v:,.4f}".translate(spell) for v in 5e3 * w(x, NODES)) for x in NODES)
    Path("w.csv").write_text("\n".join(rows))
    assert error(load('vorticity = "w.csv"'), exact=lambda x, y: 5e3 * w(x, y)) < 3e-6
    Path("w.csv").write_text("1,234;12;5;7\n5;2,500;1;1\n3;1;4;1\n2;7;1;8")
    with pytest.raises(cmm.InputError, match="decimals or thousands"):
        load('vorticity = "w.csv"')


def test_a_run_starts_from_an_earlier_one_with_its_means():
    old = cmm.MHD(vorticity=w, potential="0.3*cos(x + y)", mean_field=(0.2, 0), mean_flow=(0, 0.4))
    run = cmm.record(simulate(old, 64), 0.2, "old", snapshot_every=0.1)
    for choice, time in (("time = 0.1", 0.1), ("index = -1", 0.2)):
        table = f'{{file = "old/snapshots.nc", {choice}}}'
        with pytest.warns(cmm.InputWarning, match="is taken from old"):
            model = load(f"vorticity = {table}\npotential = {table}", model="mhd")
        expected, found = run.at(time).diagnostics(), simulate(model, 64).diagnostics()
        for name in ("kinetic_energy", "magnetic_energy", "cross_helicity"):
            assert found[name] == pytest.approx(expected[name], rel=1e-5, abs=1e-9)
    assert load(f"potential = {table}\nmean_field = [1, 0]", model="mhd").mean_field == (1, 0)
    with pytest.raises(cmm.InputError, match=r"holds 3 times: 0, 0.1, 0.2"):
        load('vorticity = {file = "old/snapshots.nc", time = 0.15}')


def test_the_origin_is_that_of_formulas_samples_maps_and_tracers():
    def problem(origin, x, y):
        return cmm.MHD(
            vorticity=f"sin({x} + 1)*cos({y})",
            potential=f"exp(-2*({x}^2 + {y}^2))",
            forcing=f"t*sin({x})",
            mean_field=(0.3, 0.1),
            tracers={"dye": f"hypot({x}, {y}) < 1"},
            origin=origin,
        )

    centred = simulate(problem(("-pi", "-pi"), "x", "y")).run(0.2)
    plain = simulate(problem(None, "(x - pi)", "(y - pi)")).run(0.2)
    assert centred.grid().axes()[0][0] == -np.pi
    for name in ("current", "potential", "dye", "velocity"):
        np.testing.assert_allclose(centred.sample(name), plain.sample(name), atol=1e-9)
        here, there = centred.evaluate(name, *POINTS), plain.evaluate(name, *POINTS + np.pi)
        np.testing.assert_allclose(here, there, atol=1e-9)
    np.testing.assert_allclose(
        centred.sample("backward_map", width=1),
        plain.sample("backward_map", width=1) - np.pi,
        atol=1e-9,
    )


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"velocity": (np.tile(np.tanh((NODES - np.pi) / 0.3), (32, 1)), 0)}, "vorticity"),
        ({"potential": "1.299*sech(y-pi)^2"}, "current"),
        ({"potential": lambda x, y: 1.299 / np.cosh(x - np.pi) ** 2}, "current"),
        (
            {"potential": np.tile(1.299 / np.cosh(np.arange(128) * H / 4 - np.pi) ** 2, (8, 1))},
            "current",
        ),
    ],
)
def test_data_that_is_not_periodic_runs_with_the_size_of_its_false_sheet(arguments, field):
    with pytest.warns(cmm.InputWarning, match=f"false sheet of about .* in the {field}") as caught:
        simulation = simulate(cmm.MHD(**arguments))
    size = float(str(caught[0].message).split("about ")[1].split()[0])
    across = np.linspace(-0.3, 0.3, 2001)
    assert size == pytest.approx(np.abs(simulation.evaluate(field, across, across)).max(), rel=0.2)


@pytest.mark.parametrize("seed", range(20))
def test_periodic_data_however_rough_raises_no_alarm(seed):
    random = np.random.default_rng(seed)
    n = random.choice([24, 32, 64, 128])
    x = np.arange(n)[:, None] * 2 * np.pi / n + random.choice([0, 0.1])
    sheets = np.tanh(np.sin(x) / random.uniform(0.02, 0.5)) * np.cos(x.T)
    with warnings.catch_warnings(action="error"):
        for values in (random.normal(size=(n, n)), cmm.random_field(seed), sheets):
            cmm.MHD(potential=values)


def test_arrays_of_other_libraries_and_dimensions_without_coordinates():
    array = labelled(NODES + 1, NODES).T.rename("w")
    array.to_netcdf("w.nc", engine="netcdf4")
    with netCDF4.Dataset("w.nc") as file:
        assert error(cmm.Euler(vorticity=file["w"])) < 3e-6
    assert error(cmm.Euler(vorticity=array.to_pandas())) < 3e-6
    labelled(NODES, NODES).T.drop_vars(["x", "y"]).to_netcdf("bare.nc", engine="netcdf4")
    assert error(load('vorticity = "bare.nc"')) < 3e-6
    table = array.to_dataframe().assign(remark="checked").to_csv().split("\n")
    Path("w.csv").write_text("\n".join([table[0], "m,m,1/s,-", *table[1:]]))
    assert error(load('vorticity = "w.csv"')) < 3e-6
    with pytest.raises(cmm.InputError, match="one of its variables: w"):
        cmm.Euler(vorticity=array.to_dataset())


BOX = {"x": NODES[::2] + H, "y": NODES[::4] - np.pi, "z": np.arange(12) * np.pi / 6 + np.pi / 6}


def write_volume(names, lines=BOX):
    x, y, z = np.ix_(*BOX.values())
    with h5py.File("a.h5", "w") as file:
        file["fields/dye"] = (np.sin(x + 0.3) * np.cos(y + 0.1) * np.sin(z + 1)).T
        file.update(zip(names.split(), lines.values(), strict=True))


def dye_at_origin(entry='"a.h5"'):
    size = '[domain]\nsize = ["2*pi", "2*pi", "2*pi"]'
    model = load("", f"{size}\n[tracers]\ndye = {entry}", "advection")
    return model.carried["dye"].initial[0, 0, 0] / (np.sin(0.3) * np.cos(0.1) * np.sin(1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names",
    [
        "xcoor ycoor zcoor",
        "mesh/x0 mesh/x1 mesh/x2",
        "x1v x2v x3v",
        "CoordinateX CoordinateY CoordinateZ",
        "grid/xpos grid/ypos grid/zpos",
    ],
)
def test_a_volumes_coordinates_go_by_many_names(names):
    write_volume(names)
    assert dye_at_origin() == pytest.approx(1, abs=1e-4)


def test_coordinates_that_cannot_be_matched_are_named():
    write_volume("east north up")
    with pytest.warns(cmm.InputWarning, match="cannot be matched .*: east, north, up"):
        dye_at_origin()
    entry = '{file = "a.h5", coordinates = ["east", "north", "up"]}'
    assert dye_at_origin(entry) == pytest.approx(1, abs=1e-4)
    write_volume("east north up", BOX | {"z": BOX["z"][:5]})
    with pytest.raises(cmm.InputError, match=r"up in a\.h5 does not fit"):
        dye_at_origin(entry)
    write_volume("xcoor ycoor zcoor", BOX | {"z": BOX["z"][:5]})
    with pytest.warns(cmm.InputWarning, match="cannot be matched .*: zcoor"):
        dye_at_origin()


def test_coordinates_that_only_count_yield_to_real_ones():
    x = NODES + H / 2
    content = {"w": (("nx", "ny"), w(x[:, None], x)), "x": ("nx", x), "y": ("ny", x)}
    xarray.Dataset(content, {"nx": range(32), "ny": range(32)}).to_netcdf("w.nc")
    assert error(load('vorticity = "w.nc"')) < 1e-4


def test_a_header_of_numbers_is_read_as_coordinates():
    labelled(NODES + H / 2, NODES + H / 2).to_pandas().to_csv("w.csv")
    table = pandas.read_csv("w.csv", index_col=0)
    assert error(cmm.Euler(vorticity=table)) < 1e-4


def test_a_section_in_y_and_z_is_not_turned_silently():
    labelled(NODES, NODES + H / 2, dims=("y", "z")).to_netcdf("w.nc")
    with pytest.raises(cmm.InputError, match="which is x"):
        load('vorticity = "w.nc"')
    assert error(load('vorticity = {file = "w.nc", axes = "xy"}')) < 1e-4


def test_meshes_of_unknown_names_are_pointed_out():
    gx, gy = np.meshgrid(NODES, NODES)
    np.savez("w.npz", vorticity=w(gx, gy), gx=gx, gy=gy)
    with pytest.warns(UserWarning, match="gx, gy"):
        load('vorticity = "w.npz"')
    assert error(load('vorticity = {file = "w.npz", coordinates = ["gx", "gy"]}')) < 1e-4


@pytest.mark.slow
def test_ghost_cells_at_both_ends_and_coordinates_of_five_digits():
    x = np.arange(-8, 72) * H / 2
    assert error(cmm.Euler(vorticity=labelled(x, x), size=2 * np.pi)) < 1e-4
    for count in range(16, 200, 7):
        for size in (1, 2 * np.pi, 10, 100):
            x = np.array([float(f"{(n + 0.5) * size / count:.5g}") for n in range(count)])
            array = labelled(x, x, lambda x, y, k=2 * np.pi / size: w(k * x, k * y))
            assert cmm.Euler(vorticity=array).domain.size == pytest.approx([size] * 2, 1e-4)
            cmm.Euler(vorticity=array, size=size)


def test_a_mode_that_vanishes_on_a_lattice_is_periodic():
    for k in (30, 60):
        model = cmm.Euler(vorticity=f"sin({k}*y)")
        assert model.domain.size == (2 * np.pi,) * 2
