"""Files that are no tables, known by their first bytes, each with a way to go on."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError

HEAD_BYTES = 4096


class Format(NamedTuple):
    name: str
    signature: bytes  # a regular expression for the file's beginning
    remedy: str


_TO_CSV = "and save them as CSV"
_FROM_SURFACE = "Write its nodes to a table with the columns x, y and z, as with xtgeo.surface_from_file(path, "
# A record of MODFLOW begins with its step and period. Then come two times, in either precision, and its name.
_MODFLOW_STEP = rb"(.{4})?(..\0\0){2}"

GEOTIFF = Format("a TIFF raster", rb"II[*+]\0|MM\0[*+]", 'For rates of motion, set format = "geotiff" in a case.')
HDF5 = Format(
    "an HDF5 or netCDF-4 file",
    rb"\x89HDF\r\n",
    f'For a product of MintPy, set format = "mintpy" in a case. Otherwise pick the values with xarray, {_TO_CSV}.',
)
SIMULATOR = Format(
    "a reservoir simulator's binary file",
    rb"\0\0\0\x10[A-Z0-9_ ]{8}.{4}(INTE|REAL|DOUB|LOGI|CHAR|MESS)",
    "In a case, its grid belongs under mesh.around, and its restart file under pressure.reservoir.file.",
)
_AS_MAP = "In a case, it may be a reservoir's map, a horizon or a property."
ZMAP = Format("a ZMAP+ surface", rb"(\s*![^\n]*\n)*\s*@[^\n,]*,\s*GRID\s*,", _AS_MAP)
_GRID = Format("a grid of Surfer or ArcGIS", rb"DSAA\s|DSBB.\0|DSRB\x04\0|(?i:ncols\s+\d+\s+nrows\s)", _AS_MAP)
_NETCDF = Format("a netCDF file", rb"CDF[\x01\x02\x05]", f"Pick the values with xarray, {_TO_CSV}.")
RASTERS = (GEOTIFF, HDF5, ZMAP, _GRID, _NETCDF)
_FORMATS = (
    GEOTIFF,
    HDF5,
    SIMULATOR,
    Format(
        "a binary file of MODFLOW's heads or other results by cell",
        _MODFLOW_STEP + rb"(.{8}|.{16}) *(HEADU?|DRAWDOWNU?|CONCENTRATION|SUBSIDENCE|[A-Z -]*(COMPACT|DISPLACE)[A-Z]*)",
        f"Take the series of the cells you need, as with flopy.utils.HeadFile(path).get_ts(cell), {_TO_CSV}.",
    ),
    Format(
        "a binary file of MODFLOW's budget",
        _MODFLOW_STEP + rb"(?=[A-Z_ -]{16}) *(STO|CONSTANT HEAD|FLOW|WEL|CSUB|DATA-)",
        f"Take the flows that you need with flopy.utils.CellBudgetFile(path), {_TO_CSV}.",
    ),
    Format(
        "a binary grid of MODFLOW 6",
        rb"GRID DIS[A-Z0-9]* +\n",
        "Read it with flopy.mf6.utils.MfGrdFile(path), and give its layers as a grid's edges or a Gmsh mesh.",
    ),
    Format("a binary Irap surface", rb"\0\0\0\x20\xff\xff\xfc\x1c", f'{_FROM_SURFACE}"irap_binary").get_dataframe().'),
    Format(
        "an Irap surface",
        rb"\s*-996(\s+\S+){11}(\s+0){7}\s",
        f'{_FROM_SURFACE}"irap_ascii").get_dataframe().',
    ),
    ZMAP,
    _GRID,
    Format("a ROFF file of RMS", rb"roff-(bin|asc)", "Export a grid as EGRID, and points as a table, as with xtgeo."),
    Format(
        "a well log in LAS",
        rb"(\s*#[^\n]*\n)*\s*~V[^\n]*\n(\s*#[^\n]*\n)*\s*VERS\s*\.",
        f"Take its curves with lasio.read(path).df(), {_TO_CSV}.",
    ),
    Format("a Gmsh mesh", rb"\$MeshFormat", "In a case, it belongs under mesh.file."),
    _NETCDF,
    Format("a shapefile", rb"\0\0\x27\x0a\0{20}", "Convert it with ogr2ogr -f CSV -lco GEOMETRY=AS_XY."),
    Format("a GeoPackage or another SQLite database", rb"SQLite format 3\0", "Export the table you need as CSV."),
    Format("a workbook of Excel 97 to 2003", rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as .xlsx or CSV."),
    Format("a MATLAB file", rb"MATLAB \d\.\d MAT-file", f"Load its arrays, as with scipy.io.loadmat, {_TO_CSV}."),
    Format("a NumPy array", rb"\x93NUMPY", "Write it as text with numpy.savetxt."),
    Format("a Parquet file", rb"PAR1\x15", "Convert it with pandas.read_parquet(path).to_csv(...)."),
    Format("a PDF document", rb"%PDF-\d", "Ask its author for the table as CSV or .xlsx."),
    Format("a web page", rb"(?i:\s*<(!doctype html|html))", "A download may have failed. Fetch the data again."),
    Format("an archive", rb".{257}ustar[\0 ]|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07", "Unpack it, and name the file in it."),
)


def format_of(path: FilePath, head: bytes | None = None) -> Format | None:
    """The format of a file, if it is one of those above. `head` is its beginning."""
    if head is None:
        with suppress(OSError), Path(path).open("rb") as file:
            head = file.read(HEAD_BYTES)
    return next((known for known in _FORMATS if re.match(known.signature, (head or b"")[:HEAD_BYTES], re.DOTALL)), None)


def refuse_known_format(path: FilePath, head: bytes | None = None, *, unless: Format | None = None) -> None:
    """Name the format of a file that a reader cannot take. `head` is its beginning, and `unless` the reader's own."""
    known = format_of(path, head)
    if known is not None and known != unless:
        raise InputError(f"{path}: this is {known.name}, which cannot be read here. {known.remedy}") from None
