"""NetCDF files of every format: what they pack, what they lack, and how much of them is read."""

import os
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from conftest import finish, spawn

import taichi_cmm as cmm
from taichi_cmm.files import netcdf
from taichi_cmm.inputs.arrays import Choice, labelled, read_array

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
NODES = np.arange(32) * 2 * np.pi / 32
FIELD = np.cos(NODES[:, None] + 0.3) * np.sin(2 * NODES + 1)


def write(form, records, kind="f8", times=None, x=NODES, x_about=None, **attributes):
    """The records are stored as they are given. Times beyond them are left unwritten."""
    with netCDF4.Dataset("w.nc", "w", format=form) as file:
        for name, values in (("time", times or range(len(records))), ("x", x), ("y", NODES)):
            file.createDimension(name, None if name == "time" else len(values))
            file.createVariable(name, getattr(values, "dtype", "f8"), (name,))[:] = values
        file["x"].setncatts(x_about or {})
        fill = attributes.pop("_FillValue", None)
        field = file.createVariable("w", kind, ("time", "x", "y"), fill_value=fill)
        for index, record in enumerate(records):
            field[index, : len(record)] = record
        field.setncatts(attributes)


def read(**choice):
    return read_array(Path("w.nc"), "vorticity", Choice(**choice))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("kind", "top"), [("1", 254), ("2", 65534)])
def test_unsigned_integers_are_unpacked(form, kind, top):
    counts = np.round((FIELD + 1) / 2 * top).astype(f"u{kind}")
    counts[0, np.abs(FIELD[0]).argmin()] = (top + 4) // 2  # the signed type's default fill
    limits = np.array([0, top], f"u{kind}").view(f"i{kind}")
    about = {"scale_factor": 2 / top, "add_offset": -1.0, "valid_range": limits}
    write(form, [counts.view(f"i{kind}")], f"i{kind}", _Unsigned="true", **about)
    expected = counts * (2 / top) - 1
    np.testing.assert_allclose(read().values, expected, atol=1e-12)
    with netCDF4.Dataset("w.nc") as file:
        np.testing.assert_allclose(cmm.Euler()._scalar("w", file["w"]).array, expected, atol=1e-12)
        assert file["w"][0, 5, 5] == pytest.approx(expected[5, 5])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("step", [2 * np.pi / 32, 1e-3, NODES[-1] / 65534, 1.2345e-4])
def test_packed_coordinates_give_the_domain(form, step):
    first = -32767 if step < 1e-3 else 0
    counts = (np.round(NODES / step) + first).astype("i2")
    about = {"scale_factor": step, "add_offset": -np.pi - first * step}
    write(form, [FIELD], x=counts, x_about=about)
    for given in (read(), xarray.load_dataset("w.nc").w):
        with pytest.warns(cmm.InputWarning, match="the domain is"):
            model = cmm.Euler(vorticity=given)
        assert (model.size, model.origin) == ((2 * np.pi, 2 * np.pi), (-np.pi, 0))
        np.testing.assert_allclose(model.carried["vorticity"].initial[0, 0], FIELD[0, 0])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("kind", ["f4", "f8", "i2", "i4"])
def test_unwritten_records_are_missing(form, kind):
    counts = np.round(1000 * FIELD)
    write(form, [counts, counts[:20]], kind, times=[0, 0.5, 1], scale_factor=1e-3)
    np.testing.assert_allclose(read(time=0).values, FIELD, atol=1e-3)
    for choice in ({"time": 0.5}, {"index": -1}):
        with pytest.raises(cmm.InputError, match="missing"):
            cmm.Euler(vorticity=read(**choice))
    with xarray.open_dataset("w.nc") as file, pytest.raises(cmm.InputError, match="384 NaN"):
        cmm.Euler(vorticity=file.w[1])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("kind", "top"), [("i1", 127), ("i2", 32767)])
def test_packed_data_may_reach_the_default_fill(form, kind, top):
    counts = np.round(FIELD / -FIELD.min() * top).clip(-top, top)
    write(form, [counts], kind, scale_factor=0.5)
    np.testing.assert_array_equal(read().values, counts / 2)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("kind", "about", "missing"),
    [
        ("f4", {"valid_range": [-500, 500]}, lambda n: abs(n) > 500),
        ("f8", {"valid_min": 0}, lambda n: n < 0),
        ("i2", {"valid_max": np.int16(500), "scale_factor": -2.0}, lambda n: n > 500),
        ("i2", {"valid_range": [-0.5, 0.5], "scale_factor": 1e-3}, lambda n: abs(n) > 500),
        ("i2", {"_FillValue": 7, "missing_value": [8, 9]}, lambda n: np.isin(n, (7, 8, 9))),
    ],
)
def test_invalid_values_are_missing(form, kind, about, missing):
    counts = np.arange(-512, 512).reshape(32, 32)
    write(form, [counts], kind, **about)
    np.testing.assert_array_equal(np.isnan(read().values), missing(counts))


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_that_was_cut_short_is_refused(form):
    write(form, [FIELD, FIELD], title="π" * 3, history="run " * 2000)
    assert read(index=1).values == pytest.approx(FIELD)
    os.truncate("w.nc", Path("w.nc").stat().st_size - 8)
    with pytest.raises(cmm.InputError, match=r"cut short|truncated"):
        read(index=1)


def test_a_record_too_large_for_the_usual_format_gets_wide_counts(monkeypatch):
    monkeypatch.setattr(netcdf, "_LARGEST", 100)
    sparse_snapshots(Path("w.nc"), record := np.arange(64.0).reshape(8, 8), 3)
    with netCDF4.Dataset("w.nc") as file:
        assert file.data_model == "NETCDF3_64BIT_DATA" and file["w"].long_name == "w"
        np.testing.assert_array_equal(file["w"][2], record)


def sparse_snapshots(path, record, count):
    axes = (netcdf.coordinate(a, a.upper(), np.arange(len(record)) / 8) for a in "xy")
    field = netcdf.Variable("w", ("time", "x", "y"), {"long_name": "w"})
    with path.open("wb") as file:
        file.write(netcdf.header([netcdf.coordinate("time", "T"), *axes, field], {}))
        file.seek((count - 1) * (8 + record.nbytes), os.SEEK_CUR)
        file.write(netcdf.record(1.0, [record]))
    netcdf.set_count(path, count)


def sparse_hdf5(path, record, count):
    with h5py.File(path, "w") as file:
        for name in ("x_velocity", "T", "w"):  # two of them are named like coordinates
            file.create_dataset(name, (count, *record.shape), "f8", chunks=True)[-1] = record


def sparse_matlab(path, record, count):
    with h5py.File(path, "w") as file:
        file.create_dataset("w", (count, *record.shape), "f8", chunks=True)[-1] = record.T
        file["w"].attrs["MATLAB_class"] = "double"


def sparse_numpy(path, record, count):
    np.lib.format.open_memmap(path, "w+", shape=(count, *record.shape))[-1] = record


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files, and Linux's peak memory")
def test_one_record_of_a_large_file_is_read_alone():
    record = np.random.default_rng(0).normal(size=(512, 512))
    writers = {"a.nc": sparse_snapshots, "a.h5": sparse_hdf5, "a.mat": sparse_matlab}
    for name, writer in (writers | {"w.npy": sparse_numpy}).items():
        writer(Path(name), record, 3150)  # 6.6 GB
    script = f"""
import re, sys
from pathlib import Path
import taichi_cmm.cli.running
assert not {{"xarray", "pandas", "netCDF4"}} & set(sys.modules)
from taichi_cmm.inputs.arrays import Choice, read_array
for name in {[*writers, "w.npy"]}:
    assert read_array(Path(name), "w", Choice(index=-1)).values[3, 4] == {record[3, 4]}
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""
    status, output = finish(spawn(sys.executable, "-c", script))
    assert status == 0, output
    assert int(output.split()[-1]) < 600_000  # kB


def test_a_time_is_not_a_record_s_number_and_is_stored_once():
    records = (("record", "x", "y"), [FIELD, 2 * FIELD, 3 * FIELD])
    content = {"w": records, "time": ("record", [1.0, 2.0, 2.0])}
    xarray.Dataset(content, {"record": [0, 1, 2]}).to_netcdf("w.nc")
    assert np.array_equal(read(time=1), FIELD)
    with pytest.raises(cmm.InputError, match="stored twice"):
        read(time=2)


def test_arrays_in_python_keep_the_coordinates_and_packing_of_their_file():
    with netCDF4.Dataset("w.nc", "w") as file:
        for name in "xy":
            file.createDimension(name, 32)
            file.createVariable(name, "f8", (name,))[:] = NODES[::-1]
        packed = file.createGroup("flow").createVariable("w", "i2", ("x", "y"))
        packed.scale_factor = 1e-4
        packed[:] = FIELD[::-1, ::-1]
    with netCDF4.Dataset("w.nc") as file:
        assert np.allclose(labelled(file["flow/w"], "w", "xy"), FIELD, 0, 1e-4)
    with xarray.open_dataset("w.nc", group="flow", mask_and_scale=False) as raw:
        assert np.allclose(labelled(raw.w, "w", "xy"), FIELD[::-1, ::-1], 0, 1e-4)
