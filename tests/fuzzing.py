"""Damage sound inputs at random, and see that each gives a result or a clear error.

`python -m tests.fuzzing 20000` runs for longer than the tests do.
"""

import contextlib
import gzip
import logging
import random
import struct
import sys
import tempfile
import warnings
from pathlib import Path

import da_pipeline as dap
from da_pipeline.files.classic_header import promised_length
from da_pipeline.recipe.loading import load_recipe
from tests import archives
from tests.observations.reading import DEPTHS, PRESSURES, rows_of
from tests.samples import ROOT, globe

TABLE = b"""Report
station,lat,lon,Date,Time (UTC),pressure_hpa,variable,value,error_std,units
"A, b",1.5,2,2020-01-01,12:00,500,t,270.5,1,K
c,-3,200,1 Jan 2020,13:00,700,t,-2,0.5,degC
# note
d,4,5,01/01/2020,11:00,,ps,1000,1,hPa
"""
CAST = b"""* Sea-Bird SBE 9 Data File:
* NMEA Latitude = 10 30.00 S
* NMEA Longitude = 020 15.00 W
* NMEA UTC (Time) = Jan 01 2020 11:00:00
# name 0 = depSM: Depth [salt water, m]
# name 1 = t090C: Temperature [ITS-90, deg C]
# name 2 = t190C: Temperature, 2 [ITS-90, deg C]
# name 3 = timeS: Time, Elapsed [seconds]
# name 4 = flag:  0.000e+00
# bad_flag = -9.990e-29
*END*
      1.000     5.5000     7.0000      0.000  0.000e+00
      2.000-1.2000e+00-9.9900e-29   3600.000  0.000e+00
      3.000     9.0000     7.0000   3660.000 -9.990e-29
      4.000 -9.990e-29     7.0000   3720.000  0.000e+00
"""
OBS_SEQ = b""" obs_sequence
obs_type_definitions
 1
 5 RADIOSONDE_TEMPERATURE
 num_copies: 1 num_qc: 1
 num_obs: 2 max_num_obs: 2
observation
QC
 first: 1 last: 2
""" + b"".join(
    b" OBS %d\n27%d.5\n0.0\n-1 2 -1\nobdef\nloc3d\n1.0 0.5 5.0D4 2\nkind\n5\n43200 153036\n4.0\n"
    % (n, n)
    for n in (1, 2)
)


def obs_seq_records(real):
    """Two observations, the first with its type's own metadata."""
    header = [
        ("12s", b"obs_sequence"),
        ("20s", b"obs_type_definitions"),
        ("i", 1),
        ("i31s", 5, b"RADIOSONDE_TEMPERATURE".ljust(31)),
    ]
    header += [
        ("4i", 1, 2, 2, 2),
        *(("64s", name.ljust(64)) for name in (b"observation", b"QC", b"DART quality control")),
        ("2i", 1, 2),
    ]
    for value, flag, metadata in (
        (270.5, 1.0, [("3" + real, 1, 2, 3), ("i", 7)]),
        (271.5, 0.0, []),
    ):
        header += [
            (real, value),
            (real, 0),
            (real, flag),
            ("3i", -1, 2, -1),
            (f"3{real}i", 1.0, 0.5, 5e4, 2),
            ("i", 5),
        ]
        header += [*metadata, ("2i", 43200, 153036), (real, 4.0)]
    return header


BINARY = b"".join(
    struct.pack(f"<i{form}i", size, *values, size)
    for form, *values in obs_seq_records("d")
    for size in [struct.calcsize(f"<{form}")]
)
RECIPE = (
    (ROOT / "recipes/external-model/recipe.yaml")
    .read_bytes()
    .replace(b"  periodic", b"  levels: {k: {depth: -(a+1)/b}}\n  periodic")
)
SPLINTERS = [
    *(bytes([byte]) for byte in b"\"',;\t\n\r\0 #-:{}[]*&!%.0919e\xff"),
    *(
        b"nan",
        b"inf",
        b"1e999",
        b"9" * 30,
        b"-1",
        b"\xff\xff\xff\x7f",
        b"\xef\xbb\xbf",
        "²٣".encode(),
        b"null",
        b"true",
        b"[]",
        b"{}",
    ),
]


def damaged(content, chance):
    for _ in range(chance.choice([1, 1, 2, 5])):
        start = chance.randrange(len(content) + 1)
        end = start + chance.choice([0, 0, 1, 1, 4, 20, 10_000 * (chance.random() < 0.3)])
        splice = chance.choice(
            [b"", chance.choice(SPLINTERS), chance.choice(SPLINTERS), content[start:end] * 2]
        )
        content = content[:start] + splice + content[end:]
    return content


def read_observations(path):
    return dap.assimilate(BACKGROUND, path).feedback


def read_with(**keys):
    return lambda path: rows_of(path, **keys)


def read_station_list(path):
    (table := path.with_name("table")).write_bytes(archives.GHCN_BY_YEAR)
    return rows_of(table, stations=str(path))


def read_header(path):
    with path.open("rb") as file, contextlib.suppress(EOFError):
        promised_length(file)


BACKGROUND, PLACE = globe(3, step=90), {"latitude": 1, "longitude": 2}
TARGETS = {
    "table": (TABLE, read_observations),
    "obs_seq": (OBS_SEQ, read_observations),
    "binary obs_seq": (BINARY, read_observations),
    "gzip": (gzip.compress(TABLE, mtime=0), read_observations),
    "zip": (archives.zipped(a_csv=TABLE, b_csv=TABLE), read_observations),
    "workbook": (archives.workbook(data=[["lat", "lon", "value"], [1, 2, 3]]), read_with()),
    "isd": (archives.ISD, read_with()),
    "isd csv": (archives.ISD_CSV, read_with()),
    "isd lite": (archives.ISD_LITE, read_with(constants=PLACE)),
    "ghcn": (archives.GHCN, read_with(constants=PLACE)),
    "ghcn by year": (archives.GHCN_BY_YEAR, read_with(constants=PLACE)),
    "igra": (archives.IGRA, read_with(levels=PRESSURES)),
    "ndbc": (archives.NDBC, read_with(constants=PLACE)),
    "sea-bird": (CAST, read_with(field="sea_water_temperature", levels=DEPTHS)),
    "station list": (b"id,lat,lon\nUK000056225,1,2\nb,3,4\n", read_station_list),
    "noaa station list": (archives.GHCN_STATIONS * 2, read_station_list),
    "bufr": (
        archives.satellite_winds() + archives.satellite_winds(compressed=False),
        read_with(field="eastward_wind", field_units="m s-1", levels=PRESSURES),
    ),
    "recipe": (RECIPE, lambda path: load_recipe(path, {})),
    "classic header": ((ROOT / "recipes/external-model/restarts/0.nc").read_bytes(), read_header),
}


def fuzz(name, seeds, folder):
    """How many inputs gave a result, and the others' unclear errors by seed."""
    (content, read), path, results, faults = TARGETS[name], Path(folder, "input"), 0, {}
    path.write_bytes(content)
    read(path)
    for seed in seeds:
        path.write_bytes(damaged(content, random.Random(seed)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                read(path)
            results += 1
        except dap.InputError:
            pass
        except Exception as error:  # noqa: BLE001
            frame = error.__traceback__
            places = []
            while frame:
                places.append(
                    f"{Path(frame.tb_frame.f_code.co_filename).name}:{frame.tb_lineno}"
                    * ("da_pipeline" in frame.tb_frame.f_code.co_filename)
                )
                frame = frame.tb_next
            faults.setdefault(
                f"{[*filter(None, places)][-1]} {type(error).__name__}", (seed, str(error)[:80])
            )
    return results, faults


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        for target in TARGETS:
            print(target, *fuzz(target, range(int(sys.argv[1])), scratch), flush=True)
