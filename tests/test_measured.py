"""Flows from series: on the sphere, with land and open edges, and over any window of time."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import simulate
from scipy.special import erf

import taichi_cmm as cmm
from benchmarks.trajectories import (
    DEGREE,
    carried,
    double_gyre,
    exponent,
    kilometres,
    on_sphere,
    through,
)

pytestmark = pytest.mark.usefixtures("resolved")

DAY = 86400.0
LON, LAT, DAYS = np.linspace(10, 20, 31), np.linspace(40, 48, 25), np.array([0, 1, 2, 3.5, 4, 5, 6])
BOX = [[10, 40], [20, 48]]


def currents(x, y, t):
    """In m/s. They have divergence."""
    phase = t / DAY
    u = 0.1 + 0.4 * np.sin(0.9 * y + 0.5 * phase) + 0.1 * np.cos(0.7 * x)
    return u, 0.35 * np.cos(0.8 * x - 0.4 * phase) + 0.08 * np.sin(0.6 * y)


def is_island(x, y):
    return np.hypot(x - 15, y - 44) < 1


def dataset(has_land=False, lon=LON, lat=LAT, days=DAYS):
    t, y, x = np.meshgrid(days * DAY, lat, lon, indexing="ij")
    u, v = np.where(has_land & is_island(x, y), np.nan, currents(x, y, t))
    dates = np.datetime64("2020-02-27") + (days * DAY).astype("timedelta64[s]")
    parts = {"uo": u, "vo": v}
    return xr.Dataset(
        {name: (("time", "lat", "lon"), own, {"units": "m s-1"}) for name, own in parts.items()},
        {"time": dates.astype("datetime64[ns]"), "lat": lat, "lon": lon},
    )


def saved(data, folder="data"):
    """A file for each record, in an order that their names do not have."""
    Path(folder).mkdir(exist_ok=True)
    for n in range(data.sizes["time"]):
        data.isel(time=[n]).to_netcdf(f"{folder}/day_{(3 * n) % 7}.nc")
    return f"{folder}/*.nc"


def scattered(count, box=BOX):
    return np.random.default_rng(1).uniform(*box, (count, len(box[0]))).T


def relative(found, exact):
    known = ~np.isnan(found + exact)
    return np.linalg.norm((found - exact)[known]) / np.linalg.norm(exact[known])


def ends(velocity, time="2 days", **keywords):
    simulation = simulate(cmm.Advection(velocity=velocity, **keywords), (80, 72))
    return simulation.run(time).evaluate("forward_map", *scattered(50, [[12, 42], [18, 46]]))


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    """A run on default settings, round an island. Do not change it."""
    folder = tmp_path_factory.mktemp("ocean")
    saved(dataset(has_land=True), folder / "data")
    (folder / "case.toml").write_text(
        'model = "advection"\nt_end = "4 days"\n[initial]\nvelocity = "data/*.nc"\n'
        '[tracers]\nlatitude = "y"\nage = {initial = 0, source = 1, inflow = 0}\n'
    )
    case = cmm.load_case(folder / "case.toml")
    cmm.record(case.simulation(arch="cpu"), case.t_end, folder / "run")
    return folder / "run"


def test_a_divergent_flow_on_the_sphere_has_an_ode_solvers_maps_and_exponents_in_any_window():
    simulation = cmm.Simulation(cmm.Advection(velocity=saved(dataset())), arch="cpu")
    simulation.run("2020-02-28 06:00").run("5 days")
    values = dataset().to_dataarray().transpose("time", "lon", "lat", ...).values
    velocity, points = on_sphere(through(DAYS * DAY, LON, LAT, values)), scattered(300)
    for since in (0, 1.25 * DAY):
        for way, times in (("forward", (since, 5 * DAY)), ("backward", (5 * DAY, since))):
            found = simulation.evaluate(f"{way}_map", *points, since=since)
            exact = carried(velocity, points, *times, BOX)
            assert 0.05 < np.isnan(exact[0]).mean() < 0.4
            assert (np.isnan(found) != np.isnan(exact)).mean() < 0.02
            assert np.nanmax(kilometres(found, exact)) < 0.05
            found = simulation.evaluate(
                f"{way}_ftle".removeprefix("backward_"), *points, since=since
            )
            assert relative(found, exponent(velocity, points, *times, BOX, True)) < 1e-3
    speeds = simulation.evaluate("velocity", *points)
    assert np.abs(speeds - currents(*points, 5 * DAY)).max() < 1e-3


@pytest.mark.parametrize("form", ["function", "series"])
def test_the_double_gyre_has_an_ode_solvers_exponents_over_any_window(form):
    velocity = double_gyre
    if form == "series":
        lines = {
            "time": np.linspace(0, 16, 41),
            "y": np.linspace(0, 1, 21),
            "x": np.arange(41) / 20,
        }
        t, y, x = np.meshgrid(*lines.values(), indexing="ij")
        velocity = [xr.DataArray(part, lines) for part in double_gyre(x, y, t)]
    model = cmm.Advection(velocity=velocity, size=(2, 1), walls="xy")
    run = cmm.record(simulate(model, 96), 16, "run", snapshot_every=3)
    points = scattered(200, [[0, 0], [2, 1]])
    for start, end in ((0, 15), (3, 16), (9, 12)):
        solution = run.at(end)
        found = solution.evaluate("ftle", *points, since=start)
        assert relative(found, exponent(double_gyre, points, end, start)) < 0.003
        found = solution.evaluate("forward_ftle", *points, since=start)
        assert relative(found, exponent(double_gyre, points, start, end)) < 0.003


def test_a_window_of_any_model_is_the_rest_of_its_map(stored_run):
    run, points = cmm.open_run(stored_run), scattered(50, [[0, 0], [6, 6]])
    frame, last = run.at(0.1), run.at(0.4)
    then = last.evaluate("backward_map", *points, since=0.1)
    assert frame.evaluate("backward_map", *then) == pytest.approx(
        last.evaluate("backward_map", *points), abs=1e-10
    )
    assert last.evaluate("forward_map", *then, since=0.1) == pytest.approx(points, abs=1e-10)
    assert last.evaluate("backward_map", *points, since=0.4) == pytest.approx(points, abs=1e-10)
    for field, since, words in (
        ("ftle", 0.15, "not stored"),
        ("ftle", 0.5, "after"),
        ("dye", 0, "not for dye"),
    ):
        with pytest.raises(cmm.InputError, match=words):
            last.sample(field, 8, since=since)


def test_no_fluid_crosses_the_coast_and_the_open_sea_is_as_the_data_has_it(ocean):
    run, points = cmm.open_run(ocean), scattered(4000)
    land = is_island(*np.meshgrid(LON, LAT, indexing="ij"))

    def is_land(at):
        return land[*np.rint(3 * (at.T - BOX[0]).T).astype(int)]

    tracks = cmm.track(run, points.T)
    last = tracks.positions[:, -1]
    assert (np.isnan(run.at(0).evaluate("latitude", *points)) == is_land(points)).all()
    assert np.isnan(last[0, is_land(points)]).all()
    assert not is_land(last[:, ~np.isnan(last[0])]).any()
    assert last == pytest.approx(run.at().evaluate("forward_map", *points), abs=1e-9, nan_ok=True)
    # Plain splines strand fluid, and here none gets more than a corner's depth into the land.
    values = dataset(True).to_dataarray().transpose("time", "lon", "lat", ...).values
    velocity = on_sphere(through(DAYS * DAY, LON, LAT, values))
    exact = carried(velocity, points, 0, 4 * DAY, BOX, 1e-7)
    afloat = ~is_land(points) & ~np.isnan(exact[0])
    assert is_land(exact[:, afloat]).mean() > 0.005
    assert np.nanmedian(kilometres(last, exact)) < 0.02
    found = run.at().evaluate("ftle", *points[:, :300])
    exact = exponent(velocity, points[:, :300], 4 * DAY, 0, BOX, True, 1e-7)
    assert np.nanpercentile(np.abs(found / exact - 1), 80) < 0.01


def test_a_thin_wall_of_land_holds_back_a_flow_that_runs_straight_at_it():
    line = np.arange(24) / 4
    x, y = np.meshgrid(line, line, indexing="ij")
    u = xr.DataArray(np.where(np.isclose(x, y), np.nan, 1.0), {"x": line, "y": line})
    simulation = simulate(cmm.Advection(velocity=[u, -0.2 * u], open="xy"), 128).run(4)
    points = scattered(500, [[0, 3], [2.5, 5.5]])
    found = simulation.evaluate("forward_map", *points)
    assert np.isfinite(found).mean() > 0.5
    assert not (found[0] > found[1]).any()


def test_fluid_from_outside_has_the_inflow_or_is_unknown():
    tracers = {
        "plain": "x*y",
        "fed": {"initial": "x - y", "inflow": "x - t - y"},
        "age": {"initial": 0, "source": 1, "inflow": 0},
        "dose": {"initial": 0, "source": "x", "inflow": 0},
        "decaying": {"initial": 1, "source": "-decaying", "inflow": 1},
    }
    model = cmm.Advection(velocity=(1, 0), size=(2, 1), open="xy", tracers=tracers)
    simulation, (x, y) = simulate(model, 128).run(0.9), scattered(200, [[0, 0], [2, 1]])
    age = np.minimum(x, 0.9)
    exact = {
        "plain": np.where(x < 0.9, np.nan, (x - 0.9) * y),
        "fed": x - 0.9 - y,
        "age": age,
        "dose": age * (x - age / 2),
        "decaying": np.exp(-age),
    }
    for name, values in exact.items():
        assert simulation.evaluate(name, x, y) == pytest.approx(values, abs=5e-3, nan_ok=True), name
    assert np.isnan(simulation.evaluate("age", 2.1, 0.5))
    assert simulation.evaluate("fed_gradient", 1.5, 0.3) == pytest.approx([1, -1], abs=1e-4)
    assert simulation.diagnostics()["plain_mean"] == pytest.approx(0.55 * 0.5, rel=0.02)


def test_the_age_of_water_that_has_entered_is_right_however_plain_the_flow():
    data = dataset().assign(uo=lambda d: d.uo.copy(data=0 * d.uo + 0.3), vo=lambda d: 0 * d.vo)
    data.vo.attrs["units"] = "m/s"
    tracers = {
        "age": {"source": 1 / DAY, "inflow": 0},
        "a": {"initial": 1, "source": f"-a/{DAY}", "inflow": 1},
        "b": {"source": f"a/{DAY}"},
    }
    simulation = simulate(cmm.Advection(velocity=data, tracers=tracers), 128).run("6 days")
    ages = np.array([0.08, 0.4, 1, 2, 3.3, 5.5])
    x = 10 + ages * 0.3 * DAY / DEGREE / np.cos(np.radians(42))
    assert simulation.evaluate("age", x, 42) == pytest.approx(ages, abs=2e-3)
    assert simulation.evaluate("a", x, 42) == pytest.approx(np.exp(-ages), rel=2e-3)
    assert np.isnan(simulation.evaluate("b", x, 42)).all()


def test_a_gap_in_the_records_is_crossed_in_a_straight_line():
    data = dataset(days=np.array([0, 1, 2, 3, 4, 20, 21, 22]))
    with pytest.warns(cmm.InputWarning, match="between 2020-03-02 and 2020-03-18"):
        simulation = simulate(cmm.Advection(velocity=in_units(data, units="cm/s")), 64)
    between = np.mean([currents(15, 44, day * DAY) for day in (4, 20)], 0) / 100
    assert simulation.run("12 days").evaluate("velocity", 15, 44) == pytest.approx(between, 1e-3)


def test_a_date_keeps_its_hour_and_its_zone():
    clock = cmm.Advection(velocity=dataset()).clock
    for text in ("2020-02-28T06", "2020-02-28 06Z", "2020-02-28T0600", "2020-02-28 01:00-05:00"):
        assert clock.time(text, "t_end") == 1.25 * DAY
    assert clock.time(np.datetime64("2020-02-28T06", "ns"), "t_end") == 1.25 * DAY
    with pytest.raises(cmm.InputError, match="Write it as"):
        clock.time("2020-02-28 06:30 PM", "t_end")


@pytest.mark.parametrize(("depth", "unit", "words"), [(0.5, "cm/s", "units"), (9, "m/s", "depths")])
def test_files_that_are_not_of_one_series_are_refused(depth, unit, words):
    dataset().isel(time=[0, 1]).expand_dims(depth=[0.5]).to_netcdf("1.nc")
    in_units(dataset(), units=unit).isel(time=[2]).expand_dims(depth=[depth]).to_netcdf("2.nc")
    with pytest.raises(cmm.InputError, match=f"differ in their {words}"):
        cmm.Advection(velocity="*.nc")


def test_fluid_that_leaves_and_returns_is_unknown():
    model = cmm.Advection(stream_function="(x^2 + y^2)/2", size=2, origin=(-1, -1), open="xy")
    simulation, points = simulate(model, 96).run(np.pi / 2), scattered(500, [[-1, -1], [1, 1]])
    found, radius = simulation.evaluate("forward_map", *points), np.hypot(*points)
    assert np.isnan(found[:, radius > 1.02]).all()
    assert found[:, radius < 1] == pytest.approx(
        np.array([points[1], -points[0]])[:, radius < 1], abs=3e-4
    )


def staggered():
    east = dataset(lon=LON + 1 / 6).uo.rename(lon="lon_u")
    return xr.merge([east, dataset(lat=LAT + 1 / 6).vo.rename(lat="lat_v")])


def renamed():
    data = dataset().rename(uo="first", vo="second", lon="i", lat="j", time="record")
    data["first"].attrs["standard_name"] = "surface_geostrophic_eastward_sea_water_velocity"
    data["second"].attrs["standard_name"] = "surface_geostrophic_northward_sea_water_velocity"
    data.i.attrs["units"], data.j.attrs["units"] = "degrees_east", "degrees_north"
    return data.assign(sst=(data["first"].dims, data["first"].values))


def in_units(data, **attributes):
    for part in data.values():
        part.attrs = attributes
    return data


def in_centimetres():
    data = in_units(100 * dataset(), Unit="cm/s")
    return data.assign_coords(time=("time", 24 * DAYS + 7, {"Unit": "hours since 1900-1-1"}))


def packed():
    data = dataset().expand_dims(depth=[0.5], axis=1)
    for part in data.values():
        part.encoding = {"dtype": "int32", "scale_factor": 1e-8, "_FillValue": -(2**31)}
    return data


def meshed():
    lon, lat = np.meshgrid(LON, LAT)
    data = dataset().rename(lon="x", lat="y").drop_vars(["x", "y"])
    return data.assign_coords(nav_lon=(("y", "x"), lon), nav_lat=(("y", "x"), lat))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dataset().isel(lat=slice(None, None, -1), time=slice(None, None, -1)),
        lambda: dataset().transpose("lon", "time", "lat"),
        lambda: dataset(lat=44 + 4 * np.sinh(np.linspace(-1, 1, 30)) / np.sinh(1)),
        staggered,
        renamed,
        in_centimetres,
        packed,
        meshed,
    ],
)
def test_a_series_as_products_save_it_gives_the_same_paths(make):
    make().to_netcdf("flow.nc")
    assert kilometres(ends("flow.nc"), ends(dataset())).max() < 0.02


def test_a_series_may_come_in_parts_or_from_python():
    data, clean = dataset(), ends(dataset())
    for name in data:
        data[name].isel(time=slice(3)).to_netcdf(f"{name}_1.nc")
        data[name].isel(time=slice(3, None)).to_netcdf(f"{name}_2.nc")
    deep = xr.concat([2 * data, data], xr.DataArray([5.0, 15.0], dims="depth"))
    deep.rename(uo="a", vo="b").to_netcdf("deep.nc")
    chosen = {"file": "deep.nc", "variable": ["a", "b"], "level": 1, "units": "m/s"}
    for velocity in ("?o_*.nc", ["uo_*.nc", "vo_*.nc"], (data.uo, data.vo), chosen):
        assert ends(velocity) == pytest.approx(clean, abs=1e-12)


def test_longitudes_go_on_across_the_date_line_and_all_the_way_round():
    data = dataset()
    moved = data.assign_coords(lon=(data.lon + 345) % 360 - 180)
    model = cmm.Advection(velocity=moved)
    assert (*model.origin, *model.size) == pytest.approx((175, 40, 10, 8))
    start = simulate(model, 64)
    assert start.evaluate("backward_map", [-179, 181], 42)[0] == pytest.approx(181)
    greenwich = cmm.Advection(velocity=data.assign_coords(lon=(data.lon - 15) % 360))
    assert greenwich.origin == pytest.approx((-5, 40))
    lines = {
        "time": data.time[[0, -1]],
        "lat": np.arange(-90, 91, 10),
        "lon": np.arange(0, 360, 10),
    }
    still = xr.DataArray(np.zeros((2, 19, 36)), lines, attrs={"units": "m/s"})
    turning = still.copy(data=still + 100 * np.cos(np.radians(still.lat)))
    simulation = simulate(cmm.Advection(velocity=(turning, still)), (72, 64)).run("5 days")
    found = simulation.evaluate("forward_map", [350, 10], [60, -20])
    assert found[0] == pytest.approx(np.array([350, 10]) + 500 * DAY / DEGREE, abs=0.02)
    assert np.abs(simulation.evaluate("ftle", [350, 10], [60, -20])).max() * DAY < 1e-3


@pytest.mark.parametrize("interpolation", ["cubic", "linear"])
def test_a_series_fills_a_periodic_volume(interpolation):
    t, line = np.linspace(0, 2, 9), np.arange(16) * np.pi / 8
    lines = {"t": t, "z": line, "y": line, "x": line}
    t, z, _, x = np.meshgrid(*lines.values(), indexing="ij")
    parts = {"u": t**2 * np.cos(z), "v": 0 * x + 1, "w": 0 * x}
    xr.Dataset({n: xr.DataArray(own, lines) for n, own in parts.items()}).to_netcdf("flow.nc")
    model = cmm.Advection(velocity="flow.nc", series_interpolation=interpolation)
    found = simulate(model, 16).run(2).evaluate("forward_map", 1, 2, np.pi / 8)
    integral = 8 / 3 if interpolation == "cubic" else np.trapezoid(lines["t"] ** 2, lines["t"])
    assert found == pytest.approx([1 + integral * np.cos(np.pi / 8), 4, np.pi / 8], abs=2e-4)


def test_a_stream_function_in_kilometres_and_hours_moves_fluid_in_seconds():
    line = xr.Variable("x", np.linspace(0, 100, 21), {"units": "km"})
    lines = {
        "time": ("time", [0, 24], {"units": "hours"}),
        "x": line,
        "y": ("y", line.values, line.attrs),
    }
    psi = xr.DataArray(np.zeros((2, 21, 21)) + 500 * line.values, lines, attrs={"units": "m2 s-1"})
    model = cmm.Advection(stream_function=psi, open="xy")
    simulation = simulate(model, 32).run("10 hours")
    assert simulation.evaluate("forward_map", 30, 40) == pytest.approx([48, 40], abs=1e-3)
    assert simulation.date is None


def test_a_formula_may_have_divergence():
    model = cmm.Advection(velocity=("sin(x)", 0), tracers={"dye": "cos(x)"})
    x = np.linspace(0.1, 3, 9)
    exact = np.cos(2 * np.arctan(np.tan(x / 2) * np.exp(-2)))
    assert simulate(model, 128).run(2).evaluate("dye", x, 1) == pytest.approx(exact, abs=1e-4)


def test_a_satellite_image_keeps_its_own_grid_and_its_clouds():
    lines = {"lat": np.linspace(50, 42, 161), "lon": np.linspace(365, 382, 200)}
    lat, lon = np.meshgrid(*lines.values(), indexing="ij")
    picture = np.where(np.hypot(lon - 373, lat - 45) < 0.5, np.nan, erf(3 * (lon - 375)) + lat)
    xr.DataArray(picture, lines, name="sst").expand_dims(time=[0.0]).to_netcdf("sst.nc")
    Path("case.toml").write_text(
        f'model = "advection"\n[initial]\nvelocity = "{saved(dataset())}"\n'
        '[tracers]\nsst = "sst.nc"'
    )
    cmm.record(cmm.load_case("case.toml").simulation(arch="cpu", map_grid=96), "1 day", "run")
    Path("sst.nc").unlink()
    solution, points = cmm.open_run("run").at(), scattered(2000)
    (x, y), found = solution.evaluate("backward_map", *points), solution.evaluate("sst", *points)
    cloud = np.hypot(x - 13, y - 45)
    assert np.isnan(found[(cloud < 0.4) | (y < 41.9) | np.isnan(x)]).all()
    is_clear = (cloud > 0.8) & (y > 42)
    assert found[is_clear] == pytest.approx((erf(3 * (x - 15)) + y)[is_clear], abs=2e-3)


def ambiguous():
    return dataset().assign(ugos=dataset().uo, vgos=dataset().vo)


def curved():
    data = meshed()
    return data.assign_coords(nav_lon=data.nav_lon + 0.1 * data.nav_lat)


def plain():
    data = dataset().rename(lon="x", lat="y").drop_attrs()
    return data.assign_coords(time=DAYS)


@pytest.mark.parametrize(
    ("make", "keywords", "words"),
    [
        (ambiguous, {}, "uo, ugos; vo, vgos"),
        (curved, {}, "curvilinear.*Regrid"),
        (lambda: dataset().isel(time=[0, 1, 1, 2]), {}, "2020-02-28 is there twice"),
        (lambda: dataset().expand_dims(depth=[1, 2]), {}, "2 levels of depth"),
        (lambda: dataset().drop_vars("time"), {}, "does not say which"),
        (lambda: dataset().drop_vars("vo"), {}, "needs 2 component"),
        (lambda: in_units(dataset(), units="furlongs"), {}, "furlongs"),
        (lambda: dataset() * np.nan, {}, "no value"),
        (dataset, {"size": (12, 8)}, "from 10 to 20"),
        (plain, {}, 'not periodic in x.*open = "x"'),
        (plain, {"walls": "xy", "size": (10, 8), "origin": (10, 40)}, "crosses the walls"),
        (dataset, {"tracers": {"a": {"diffusivity": 1}}}, "needs a plain box"),
        (dataset, {"series_interpolation": "quintic"}, "series_interpolation"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused_with_the_cause(make, keywords, words):
    make().to_netcdf("flow.nc")
    with pytest.raises(cmm.InputError, match=words), warnings.catch_warnings(action="ignore"):
        cmm.Advection(velocity="flow.nc", **keywords)


def test_a_record_that_one_component_lacks_or_that_is_empty_is_named():
    data = dataset()
    data.uo.to_netcdf("u.nc")
    data.vo.drop_isel(time=2).to_netcdf("v.nc")
    with pytest.raises(cmm.InputError, match="vo has no record at 2020-02-29"):
        cmm.Advection(velocity=["u.nc", "v.nc"])
    data.uo[3] = np.nan
    with pytest.raises(cmm.InputError, match=r"no values for most of the sea at 2020-03-01 12:00"):
        ends(data)


def test_times_with_units_are_only_for_a_series_and_must_lie_within_it(command):
    case = f'model = "advection"\nt_end = 2020-03-05\n[initial]\nvelocity = "{saved(dataset())}"'
    Path("case.toml").write_text(case)
    output = command("run", "case.toml", "--no-gui", "--out", "run", status=2)
    assert "7 days is beyond the series" in output
    assert "2020-03-04" in output
    assert not Path("run").exists()
    assert "no unit" in command("run", "swirl", "--t-end", "3 days", status=2)


def test_records_are_read_as_they_are_needed_and_then_dropped(monkeypatch):
    model = cmm.Advection(velocity=dataset(days=np.arange(60.0) / 10))
    records, read = model.arguments["velocity"], []
    original = records.read
    monkeypatch.setattr(records, "read", lambda n: read.append(n) or original(n))
    simulation = simulate(model, 48).run("1 day")
    assert max(read) <= 10 + 7
    simulation.run("5.9 days")
    assert len(read) == len({*read}) == 59
    assert len(model._series._kept) < 20


@pytest.mark.warned("outgrown")
def test_a_run_resumes_exactly_and_names_a_file_that_is_gone_or_changed(command):
    saved(dataset(True))
    Path("case.toml").write_text('model = "advection"\n[initial]\nvelocity = "data/*.nc"')
    options = "--no-gui", "--map-grid", "96", "--snapshot-every", "1 day", "--arch", "cpu"
    command("run", "case.toml", "--t-end", "3 days", "--out", "whole", *options)
    command("run", "case.toml", "--t-end", "1 day", "--out", "run", *options)
    shutil.move("data", "moved")
    assert "day_3.nc, of the run's velocity, is missing" in command("resume", "run", status=2)
    assert np.isfinite(cmm.open_run("run").at().evaluate("ftle", 12, 42))  # it needs no file
    saved(dataset(True))
    (2 * dataset(True).isel(time=[4])).to_netcdf("data/day_5.nc")
    assert "day_5.nc, of the run's velocity, has changed" in command("resume", "run", status=2)
    with pytest.raises(cmm.InputError, match=r"differs.*day_5\.nc"):
        cmm.resume("run", "3 days", model=cmm.Advection(velocity="data/*.nc"))
    run = cmm.resume("run", "2020-03-01", model=cmm.Advection(velocity="moved/*.nc"))
    found, whole = (own.at().sample("backward_map", 32) for own in (run, cmm.open_run("whole")))
    assert np.array_equal(found, whole, equal_nan=True)


def test_outputs_carry_dates_and_degrees(ocean, command):
    with xr.open_dataset(ocean / "snapshots.nc") as file:
        assert file.time[-1] == np.datetime64("2020-03-02")
        assert (file.x.units, float(file.x[0])) == ("degrees_east", 10)
        assert np.nanmax(file.age) == pytest.approx(4 * DAY)
    command("track", ocean, "--line", 11, 41, 11, 42, "--count", 9, "-o", "tracks.nc")
    with xr.open_dataset("tracks.nc") as file:
        assert file.time[-1] == np.datetime64("2020-03-02")
        assert float(file.length[0]) == pytest.approx(DEGREE)
    assert "2020-03-02" in command("info", ocean)
    output = command("sample", ocean, "--field", "ftle", "--since", "2020-03-01", "-o", "a.nc")
    assert "from 2020-03-02 back to 2020-03-01" in output
    solution = cmm.open_run(ocean).at("3 days")
    assert str(solution.date) == "2020-03-01 00:00:00"
    axes = solution.plot("forward_ftle", 32, since="1 day")
    assert axes.get_title().endswith("from 2020-02-28 on to 2020-03-01")
    assert axes.get_xlabel() == "longitude, °E"
    assert axes.get_aspect() == pytest.approx(1 / np.cos(np.radians(44)), rel=0.01)


def test_every_command_reads_a_run_with_land(ocean, command):
    small = "--n", 24
    output = command("movie", ocean, "--field", "ftle", "--window", "3 days", *small, "-o", "a.gif")
    assert "14 frames" in output
    assert "just that far apart" in command(
        "movie", ocean, "--field", "ftle", "--window", "9 days", status=2
    )
    for kind in ("zoom", "cut", "invariants"):
        command("plot", ocean, "--kind", kind, "--levels", 2, *small, "-o", "a.png")
    assert "plain box" in command("plot", ocean, "--kind", "spectra", "-o", "a.png", status=2)
    command(
        "sample", ocean, "--at-maximum", "--field", "velocity", "--width", 1, *small, "-o", "b.png"
    )
    command("export", ocean, *small, "-o", "a.pvd")
    command("average", ocean, "--from", "1 day", "-o", "means.nc")
    assert "nan" not in command("compare", ocean, ocean, "-o", "c.png")
    solution = cmm.open_run(ocean).at(0)
    assert solution.profile("latitude", "y", 16) == pytest.approx(40 + np.arange(16) / 2)
    with pytest.raises(cmm.InputError, match="NaN in places"):
        solution.spectrum("latitude")
    shells = solution.spectrum("latitude", 64, center=(12, 42), width=2)
    assert shells["variance"].sum() == pytest.approx(4 / 12, rel=0.01)
