"""Tables as programs and people write them: each is read as it was written, or gets a message."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import taichi_cmm as cmm
from taichi_cmm.grid import Domain
from taichi_cmm.inputs import seeds
from taichi_cmm.inputs.arrays import Choice, read_array
from taichi_cmm.inputs.text import decode

PLANE, VOLUME = Domain((1, 1)), Domain((1, 1, 1), (0, 0, 0), "xyz")
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TITLES = ["", "", "Messung März, 20 °C\n\n", "# made by µ-code 2.1\n", 'Run "A"; a 5" pipe\n']


def write(random, table, has_header):
    """In a random one of the common formats. Returns what its digits can hold."""
    digits = random.choice(["%.18e", "%.17g", "%.6f", "%.3f", "%12.5f", "%.6E"])
    if random.random() < 0.5:
        between = str(random.choice([",", ", ", " ", "\t", ";", ",\t", "  "]))
        header = random.choice([between, ","]).join(table.columns) * has_header
        np.savetxt(
            "t.csv", table, digits, between, header=header, comments=random.choice(["# ", ""])
        )
    else:
        between, mark = random.choice([",.", ";.", ";,", "\t.", "\t,", " .", "|.", " ,", ",,"])
        digits = "%.7f" if mark == "," else digits.replace("12", "")
        has_index = has_header and between != " " and random.random() < 0.5
        options = {"header": has_header, "index": has_index, "float_format": digits}
        table.to_csv("t.csv", sep=between, decimal=mark, **options)
    lines = Path("t.csv").read_text().split("\n")
    lines.insert(random.integers(len(lines)), "")
    text = random.choice(TITLES) + "\n".join(lines).rstrip("\n" * random.integers(2))
    Path("t.csv").write_text(text, random.choice(ENCODINGS), newline=random.choice(["\n", "\r\n"]))
    return table.map(lambda value: float(digits % value))


def numbers(random, shape):
    return random.normal(size=shape) * 10.0 ** random.integers(-1, 5) + random.choice([0, 300])


def points(text, domain=PLANE, **keys):
    if text is not None:
        Path("t.csv").write_text(text, "utf-8")
    return seeds.place(domain, {"file": "t.csv", **keys}).points.T.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_tables_of_points(seed):
    random = np.random.default_rng(seed)
    for _ in range(60):
        domain, has_header = (PLANE, VOLUME)[random.integers(2)], bool(random.integers(2))
        axes = [str.upper(a) if seed % 2 else a for a in domain.axes]
        titles = (
            random.permutation([*axes, "id", "mass"][: len(axes) + seed % 3])
            if has_header
            else axes
        )
        table = pandas.DataFrame(
            numbers(random, (random.integers(1, 30), len(titles))), None, titles
        )
        expected = write(random, table, has_header)[axes].to_numpy().tolist()
        assert points(None, domain) == expected, Path("t.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_tables_of_fields(seed):
    random = np.random.default_rng(seed)
    for _ in range(25):
        values = numbers(random, random.integers(4, 12, 2))
        expected = write(random, pandas.DataFrame(values).rename(columns=str), False)
        found = read_array(Path("t.csv"), "w")
        assert found.values.tolist() == expected.to_numpy().tolist(), Path("t.csv").read_bytes()
        x, y = np.indices(values.shape).reshape(2, -1) / 8
        table = pandas.DataFrame({"y": y, "w": values.ravel(), "x": x, "u": x})
        expected = write(random, table.sample(frac=1, random_state=random), True).sort_index().w
        found = read_array(Path("t.csv"), "w")
        assert found.values.ravel().tolist() == expected.tolist(), Path("t.csv").read_bytes()


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_short_texts_of_numbers_and_signs_are_decoded(encoding):
    random = np.random.default_rng(0)
    for _ in range(100):
        text = "".join(random.choice([*"0123456789,,;..-e \t\n"], random.integers(6, 80)))
        text = random.choice(["", "# März °\n", "# π\n"][: 3 - (encoding == "cp1252")]) + text
        assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize(
    "text",
    [
        "1.500, 2.250\n3.125, 4.750\n",
        "1.5, 2.25\n3.125, 4.75",
        "1,5 2,25\n3,125 4,75",
        '"1,5","2,25"\n"3,125","4,75"',
        "x;y\n1,5;2,25\n;\n3,125;4,750\n",
        'Exported,2024\n\nName,Y (m),X (m),remark\nA,2.25,1.5,\nB,4.75,3.125,"big, red"',
        "x,y\nm,m\n1.5,2.25,\n3.125,4.75,",
        "lat\tlon\tsite\n2.25\t1.5\tnorth end\n4.75\t3.125\tbay 2",
        "x,xerr,x2,y\n1.5,0,0,2.25\n3.125,0,0,4.75",
        "1.5 , 2.25\n3.125 , 4.75",
        "1.5 ,2.25\n3.125 ,4.75",
        "  # y x\n2.25 1.5\n4.75 3.125",
        "! y x\n2.25 1.5\n4.75 3.125",
        "# Columns: y x\n2.25 1.5\n4.75 3.125",
        "2D run\n1.5 2.25\n3.125 4.75",
        'VARIABLES = "Y", "X"\nZONE T="a" I= 2 J= 1\n2.25 1.5\n4.75 3.125',
        "a,b,c,d,x,y\np,q,r,s,1.5,2.25\np,q,r,s,3.125,4.75",
        "# x values\n1.5D0 2.25d0  # the first\n3.125 4.75",
    ],
)
def test_points_as_people_type_them(text):
    assert points(text) == [[1.5, 2.25], [3.125, 4.75]]


@pytest.mark.parametrize(
    ("text", "domain", "cause"),
    [
        ("id,x,y\n1,0.5,0.25", VOLUME, "no column z"),
        ("# id x y\n1 0.5 0.25", VOLUME, "no column z"),
        ("id,east,north\n1,0.5,0.25", VOLUME, "no column x"),
        ("1,2\n3,4\nx,y\n5,6\n7,8", PLANE, "line 3: 'x'"),
        ("id,x,y\nA,1,2\nB,3,4\nTotal,4,6", PLANE, "line 4: 'Total'"),
        ("x,y\nNA,NA\n1,2\n3,4\n5,6", PLANE, "line 2: 'NA'"),
        ("#N/A,#N/A\n1,2\n3,4\n5,6", PLANE, "line 1: '#N/A'"),
        ("*** ***\n1 2\n3 4\n5 6", PLANE, "line 1: "),
        ("1.5m,2m\n1,2\n3,4\n5,6", PLANE, "line 1: '1.5m'"),
        ("x,z\n0.5,0.25", PLANE, "no column y"),
        ("x0,y0,x_1,y_1\n1,2,3,4", PLANE, "no single column x"),
        ("x,y\n1,0.5,0.25", VOLUME, "2 titles, but 3 columns"),
        ("x,y\n1,2\n3,5,4\n5,6\n7,8", PLANE, "line 3, saw 3"),
        ("x,y\n3,5,4\n1,2\n5,6\n7,8", PLANE, "line 2 has more"),
        ("1.500;2,25\n3;4", PLANE, "line 1: the '.' in 1.500 .* decimal ="),
        ("1,500;2,250", PLANE, "line 1: the ',' in 1,500 .* decimal ="),
        ("1.5;2\n1,5;2", PLANE, "line 2: '1,5' .* points and commas"),
        ("0,1\n0.5,0.25", PLANE, "pandas"),
        ("x,y\n1,2\n3,\n5,6", PLANE, "line 3 lacks"),
        ('x,y,r\n1,2,"a\n3,4,b"\n5,6,c', PLANE, "quotation mark"),
    ],
)
def test_what_is_unclear_in_a_table_of_points_is_named(text, domain, cause):
    with pytest.raises(cmm.InputError, match=cause):
        points(text, domain)


def test_whole_numbers_with_a_space_before_the_comma():
    assert points("1 ,2\n3 ,4") == points("1 , 2\n3 , 4") == [[1, 2], [3, 4]]


@pytest.mark.parametrize("times", [[], [0.5], [0.5, 1.5]])
def test_a_column_t_is_a_temperature_unless_it_tells_records_apart(times):
    time, x, y = (c.ravel() for c in np.meshgrid(times or [0], *[np.arange(4) / 8] * 2))
    table = pandas.DataFrame({"x": x, "y": y, "T": x * y + x + time} | {"time": time})
    table.iloc[:, : 3 + bool(times)].to_csv("t.csv", index=False)
    found = read_array(Path("t.csv"), "w", Choice("T", time=[None, *times][-1]))
    assert (found == found.x * found.y + found.x + time.max()).all()


def test_the_key_decimal_settles_a_doubt(command, stored_run):
    assert points("1.500;2,25", decimal=",") == [[1500, 2.25]]
    assert points("1,500;2,250", decimal=".") == [[1500, 2250]]
    command("track", stored_run, "--points", "t.csv", "--decimal", ",", "-o", "t.nc")
    assert cmm.Tracks.load("t.nc").positions[:, 0, 0].tolist() == [1.5, 2.25]
    Path("t.csv").write_text("1,500;2;7;1\n5;3;1;4\n" * 2)
    assert read_array(Path("t.csv"), "w", Choice(decimal=","))[0, 0] == 1.5


def test_a_table_of_pandas_is_read_by_its_titles():
    table = pandas.DataFrame({"y": [2.0], "x": [1.0]})
    assert seeds.place(PLANE, table).points.T.tolist() == [[1, 2]]
