"""Writes a time series for ParaView: a .pvd file that lists one VTK image for each time."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ..grid import Array, Grid
from .outputs import writing


def image_path(series: Path, index: int) -> Path:
    return series.with_suffix("") / f"{series.stem}_{index:06d}.vti"


def is_taken(series: Path) -> bool:
    folder = series.with_suffix("")
    images = (path for path in folder.glob("*.vti") if path.name.startswith(f"{series.stem}_"))
    return series.exists() or folder.is_file() or any(images)


def write_series(path: Path, times: list[float]) -> None:
    files = (image_path(path, n).relative_to(path.parent).as_posix() for n in range(len(times)))
    entries = "".join(
        f'<DataSet timestep="{time!r}" file={quoteattr(file)}/>\n'
        for time, file in zip(times, files, strict=True)
    )
    opening = '<VTKFile type="Collection" version="1.0">\n<Collection>\n'
    with writing(path) as partial:
        partial.write_bytes(f"{opening}{entries}</Collection>\n</VTKFile>\n".encode())


def write_image(
    path: Path, fields: Mapping[str, Array], grid: Grid, time: float, is_resolved: bool
) -> None:
    """VTK's x varies fastest, and its vectors have three components."""
    blocks, entries = list[bytes](), ""
    for name, values in fields.items():
        is_vector = values.ndim > len(grid.shape)
        if is_vector:
            values = np.concatenate([values, np.zeros((3 - len(values), *grid.shape))])
        entries += (
            f'<DataArray type="Float64" Name={quoteattr(name)} format="appended" '
            f'NumberOfComponents="{3 if is_vector else 1}" offset="{sum(map(len, blocks))}"/>\n'
        )
        blocks += [np.array(8 * values.size, "<u8").tobytes(), values.astype("<f8").tobytes("F")]

    def triple(values: Iterable[float], filler: float) -> str:
        return " ".join(map(repr, map(float, (*values, filler)[:3])))

    frame = grid.plane.frame if grid.plane else np.eye(3)  # a slice keeps its place in the volume
    direction = " ".join(map(repr, frame.T.ravel().tolist()))
    extent = " ".join(f"0 {count - 1}" for count in (*grid.shape, 1)[:3])
    facts = "".join(
        f'<DataArray type="Float64" Name="{name}" NumberOfTuples="1" format="ascii">{value!r}'
        "</DataArray>\n"
        for name, value in (("TimeValue", time), ("is_resolved", int(is_resolved)))
    )
    header = (
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{triple(grid.placed(grid.origin), 0)}" '
        f'Direction="{direction}" '
        f'Spacing="{triple(grid.spacing, 1)}">\n<FieldData>\n{facts}'
        f'</FieldData>\n<Piece Extent="{extent}">\n<PointData>\n{entries}'
        '</PointData>\n</Piece>\n</ImageData>\n<AppendedData encoding="raw">\n_'
    )
    path.parent.mkdir(exist_ok=True)
    with writing(path) as partial, partial.open("wb") as file:
        file.writelines([header.encode(), *blocks, b"\n</AppendedData>\n</VTKFile>\n"])
