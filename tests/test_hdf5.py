"""HDF5 files that lean on others: links and virtual datasets are read right, or named."""

import contextlib
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import taichi_cmm as cmm
from taichi_cmm.inputs.arrays import Choice, read_array

X, Y = (np.arange(n) * 2 * np.pi / n + 0.1 for n in (12, 10))
FIELD = np.cos(X[:, None] + 0.3) * np.sin(2 * Y + 1)
RECORDS = np.array([FIELD, 2 * FIELD, 3 * FIELD])
Soft, External = h5py.SoftLink, h5py.ExternalLink


def write(path, content, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w", **options) as file:
        file.update(content)


def read(path="case/a.h5", **choice):
    return read_array(Path(path), "vorticity", Choice(**choice))


@contextlib.contextmanager
def open_in_writer(path, swmr=False):
    script = (
        f"import h5py; file = h5py.File({path!r}, 'r+', libver={'latest' if swmr else None!r})\n"
        f"if {swmr}: file.swmr_mode = True\n"
        "print(flush=True); input(); file.close()"
    )
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        try:
            assert writer.stdout.readline()
            yield
        finally:
            writer.communicate(b"\n")


@pytest.fixture
def targets():
    write("case/sub/b.h5", {"g/w": FIELD, "g/x": X, "g/y": Y, "on": External("c.h5", "hop")})
    write("case/sub/c.h5", {"hop": Soft("/w"), "w": FIELD})
    write("case/sub/e.h5", {"out": External("../../d.h5", "w")})
    write("d.h5", {"w": -FIELD})


@pytest.mark.parametrize(
    "content",
    [
        {"vorticity": Soft("/g/w"), "g/w": FIELD, "other": -FIELD},
        {"latest": Soft("g/w"), "g/w": FIELD, "g/up": Soft("/")},
        {"g/vorticity": Soft("./w"), "g/w": FIELD, "other": -FIELD},
        {"vorticity": External("sub/b.h5", "/g/w"), "other": -FIELD},
        {"vorticity": External("sub/b.h5", "on"), "other": -FIELD},
        {"vorticity": Soft("parent/w"), "parent": External("sub/b.h5", "g"), "other": -FIELD},
        {"tasks": External("sub/b.h5", "g")},
        {"vorticity": External("case/sub/c.h5", "w"), "other": -FIELD},
        {"vorticity": FIELD, "x": X, "y": Y, "unrelated": External("gone.h5", "w")},
    ],
    ids=range(9),
)
@pytest.mark.filterwarnings("error")
def test_links_are_followed(targets, content):
    write("case/a.h5", content)
    np.testing.assert_array_equal(read().values, FIELD)


@pytest.mark.parametrize("target", ["g", "g/w"])
def test_a_linked_field_keeps_its_coordinates(targets, target):
    write("case/a.h5", {"linked": External("sub/b.h5", target)})
    np.testing.assert_array_equal(read().x, X)


def test_coordinates_behind_a_broken_link_are_named():
    write("case/a.h5", {"vorticity": FIELD, "geometry": External("mesh.h5", "/")})
    with pytest.warns(cmm.InputWarning, match=r"link geometry .* no file .*mesh\.h5"):
        read()


@pytest.mark.parametrize("libver", [None, "latest"])
def test_links_are_followed_in_a_file_that_is_being_written(targets, libver):
    content = {"vorticity": External("sub/c.h5", "w"), "w": -FIELD}
    write("case/a.h5", content, libver=libver)
    with open_in_writer("case/a.h5"), open_in_writer("case/sub/c.h5"):
        np.testing.assert_array_equal(read().values, FIELD)


@pytest.mark.parametrize("name", ["vorticity", "tasks"])
@pytest.mark.parametrize(
    ("link", "cause"),
    [
        (Soft("/gone"), "there is no /gone"),
        (Soft("/loop"), "loop"),
        (External("d.h5", "w"), r"there is no file .*case.d\.h5"),
        (External("../d.h5", "w"), r"d\.h5 is outside"),
        (External("sub/e.h5", "out"), r"d\.h5 is outside"),
        (External("sub/c.h5", "gone"), r"there is no gone in .*c\.h5"),
    ],
)
def test_a_link_that_cannot_be_followed_is_named(targets, name, link, cause):
    write("case/a.h5", {name: link, "w": -FIELD, "loop": Soft("/loop")})
    with pytest.raises(cmm.InputError, match=f"link {name} cannot be followed: [^:]*{cause}"):
        read()


def test_the_users_folder_is_that_of_the_case_file(targets):
    write("case/a.h5", {"vorticity": External(str(Path("d.h5").resolve()), "w")})
    for folder, name in (("case", "a.h5"), (".", "case/a.h5")):
        Path(folder, "case.toml").write_text(f'model = "euler"\n[initial]\nvorticity = "{name}"')
    assert cmm.load_case("case.toml").model.arguments["vorticity"].array == pytest.approx(-FIELD)
    with pytest.raises(cmm.InputError, match="is outside"):
        cmm.load_case("case/case.toml")


def write_virtual(folder="parts", sliced=False, unlimited=False, mapped=(0, 1), libver=None):
    """As Dedalus joins what each of its processes has written."""
    layout = h5py.VirtualLayout(RECORDS.shape, "f8", maxshape=(None, 12, 10))
    for rank in mapped:
        name, columns = f"{folder}/p{rank}.h5", slice(5 * rank, 5 * rank + 5)
        write(f"case/{name}", {}, libver=libver)
        with h5py.File(f"case/{name}", "r+") as part:
            part.create_dataset("tasks/w", data=RECORDS[..., columns], maxshape=(None, 12, 5))
        source = h5py.VirtualSource(name, "tasks/w", (3, 12, 5), maxshape=(None, 12, 5))
        times = slice(h5py.h5s.UNLIMITED if unlimited else 3)
        layout[times, :, columns] = source[times] if sliced or unlimited else source
    write("case/a.h5", {"scales/sim_time": [0, 0.5, 1]}, libver=libver)
    with h5py.File("case/a.h5", "r+") as file:
        file.create_virtual_dataset("tasks/w", layout).dims[0].label = "t"
        file["scales/sim_time"].make_scale("sim_time")
        file["tasks/w"].dims[0].attach_scale(file["scales/sim_time"])


@pytest.mark.parametrize("form", [{}, {"sliced": True}, {"unlimited": True}], ids=str)
def test_a_virtual_dataset_is_read_as_far_as_its_parts_go(form):
    write_virtual(**form)
    np.testing.assert_array_equal(read(time=1).values, RECORDS[2])
    with h5py.File("case/parts/p1.h5", "r+") as part:
        part["tasks/w"].resize(2, 0)
    np.testing.assert_array_equal(read(index=1).values, RECORDS[1])
    with pytest.raises(cmm.InputError, match=r"p1\.h5 .* lacks values|no file is mapped"):
        read(index=2)
    write("case/parts/p1.h5", {"other": RECORDS})
    with pytest.raises(cmm.InputError, match=r"p1\.h5 .* there is no tasks/w|tasks/w cannot"):
        read(index=0)
    Path("case/parts/p1.h5").unlink()
    with pytest.raises(cmm.InputError, match=r"p1\.h5 .* there is no file"):
        read(index=0)


@pytest.mark.parametrize(
    ("form", "cause"), [({"folder": "../far"}, "p0.h5 is outside"), ({"mapped": [0]}, "0, 0, 5")]
)
def test_parts_that_are_elsewhere_or_nowhere_are_named(form, cause):
    write_virtual(**form)
    with pytest.raises(cmm.InputError, match=cause):
        read(index=0)


@pytest.mark.parametrize(("libver", "swmr"), [(None, False), ("latest", False), ("latest", True)])
@pytest.mark.parametrize("held", ["parts/p1.h5", "a.h5"])
def test_what_is_open_in_its_writer_is_read_or_named(held, libver, swmr):
    write_virtual(libver=libver)
    with open_in_writer(f"case/{held}", swmr):
        try:
            np.testing.assert_array_equal(read(index=1).values, RECORDS[1])
        except cmm.InputError as error:
            assert held in str(error) and "still open in its writer" in str(error)


def test_the_parts_of_a_dataset_given_in_python_are_checked():
    write("p.h5", {"w": FIELD})
    layout = h5py.VirtualLayout(FIELD.shape, "f8")
    layout[...] = h5py.VirtualSource("p.h5", "w", FIELD.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("w", layout)
    with h5py.File("a.h5") as file:
        assert cmm.Euler()._scalar("w", file["w"]).array == pytest.approx(FIELD)
    Path("p.h5").unlink()
    with h5py.File("a.h5") as file, pytest.raises(cmm.InputError, match=r"part p\.h5"):
        cmm.Euler(vorticity=file["w"])


def test_a_record_that_was_never_written_is_named():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("w", (5, 12, 10), "f8", chunks=(1, 6, 5))[1, 6:] = FIELD[6:]
    np.testing.assert_array_equal(read("a.h5", index=1).values[6:], FIELD[6:])
    with pytest.raises(cmm.InputError, match="never written"):
        read("a.h5", index=2)


def test_a_part_whose_record_was_never_written_is_named():
    write_virtual()
    with h5py.File("case/parts/p1.h5", "w") as part:
        part.create_dataset("tasks/w", (3, 12, 5), "f8", chunks=(1, 12, 5))[0] = FIELD[:, 5:]
    np.testing.assert_array_equal(read(index=0).values, FIELD)
    with pytest.raises(cmm.InputError, match=r"p1\.h5 .* lacks values"):
        read(index=1)
