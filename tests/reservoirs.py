"""Small synthetic decks and restart files."""

import math

import numpy as np
import resfo


def block_deck(folder, shape, size=(400, 400, 20), top=1000, grid="", regions=""):
    """Equal blocks. `top` is one depth, or one for each column of cells."""
    sizes = "".join(f"D{axis}V\n{count}*{length} /\n" for axis, count, length in zip("XYZ", shape, size, strict=True))
    tops = " ".join(map(str, np.broadcast_to(top, shape[1::-1]).ravel()))
    path = folder / "BLOCKS.DATA"
    path.write_text(
        f"RUNSPEC\nDIMENS\n{' '.join(map(str, shape))} /\nGRID\n{sizes}TOPS\n{tops} /\n"
        f"PORO\n{math.prod(shape)}*0.2 /\n{grid}\nREGIONS\n{regions}\n"
    )
    return path


def write_restart(path, reservoir, days, pressures, units=1):
    """Reports since 2020-01-01, in bar; or with `units` = 2, in psi. The name's ending chooses the form."""
    header = np.zeros(95, dtype=np.int32)
    header[2] = units
    header[8:12] = [*reservoir.shape, len(reservoir.volumes)]
    header[64:67] = [1, 1, 2020]
    reports = [
        [
            ("SEQNUM  ", np.array([number], dtype=np.int32)),
            ("INTEHEAD", header),
            ("DOUBHEAD", np.array([day], dtype=float)),
            ("STARTSOL", resfo.MESS),
            ("PRESSURE", np.array(values, dtype=np.float32)),
            ("ENDSOL  ", resfo.MESS),
        ]
        for number, (day, values) in enumerate(zip(days, pressures, strict=True))
    ]
    if path.suffix == ".X0000":
        for number, report in enumerate(reports):
            resfo.write(path.with_suffix(f".X{number:04}"), report[1:])
    else:
        file_format = resfo.Format.FORMATTED if path.suffix == ".FUNRST" else resfo.Format.UNFORMATTED
        resfo.write(path, [array for report in reports for array in report], file_format)
    return path


def corner_point_deck(folder, tops, size=(400, 400, 20), layers=1, lean=(0, 0), turn=0, extra=""):
    """Level cells whose (rows, columns) `tops` may differ. Pillars `lean` so far with each metre of depth.

    The grid is turned anticlockwise by `turn` degrees.
    """
    ny, nx = np.shape(tops)
    plan = np.stack(np.meshgrid(size[0] * np.arange(nx + 1), size[1] * np.arange(ny + 1)), axis=-1)
    ends = np.stack([plan, plan + 1000 * np.array(lean)], axis=2) @ [1, 1j] * np.exp(1j * np.radians(turn))
    pillars = np.stack([ends.real, ends.imag, np.min(tops) + np.broadcast_to([0, 1000], ends.shape)], axis=-1)
    levels = size[2] * np.repeat(np.arange(layers + 1), 2)[1:-1]
    depths = levels[:, None, None] + np.repeat(np.repeat(tops, 2, axis=0), 2, axis=1)
    arrays = {"COORD": pillars, "ZCORN": depths}
    path = folder / "FAULTED.GRDECL"
    text = "".join(f"{name}\n" + "\n".join(map(str, values.ravel())) + " /\n" for name, values in arrays.items())
    path.write_text(f"SPECGRID\n{nx} {ny} {layers} 1 F /\nGRIDUNIT\nMETRES /\n{text}{extra}")
    return path
