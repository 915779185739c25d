"""Small files in the formats of the archives, written from the formats' own descriptions."""

import io
import zipfile

import openpyxl


def isd_line(hour, temperature, code=1, wind="2701N0050"):
    """The control and mandatory sections, for a station at 51.5° N, 0.25° W and 24 m."""
    control = f"00000377209999920200101{hour:02}004+51500-000250FM-12+0024EGLL V020"
    return f"{control}{wind}19999999N9999999N9{temperature:+05}{code}+00211101321\n".encode()


ISD = isd_line(11, 55) + isd_line(12, -12) + isd_line(13, 400, code=3) + isd_line(14, 9999, 9)
ISD_LITE = b"".join(
    f"2020 01 01 {hour}{tenths:6}    21 10132   270    50     8 -9999 -9999\n".encode()
    for hour, tenths in ((11, 55), (12, -12), (14, -9999))
)
ISD_CSV = (
    b'"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","WND","TMP","DEW","SLP"\n'
    + b"".join(
        b'"03772099999","2020-01-01T%d:00:00","51.5","-0.25","24","270,1,N,0050,1",' % hour
        + b'"%s","+0021,1","10132,1"\n' % cell
        for hour, cell in ((11, b"+0055,1"), (12, b"-0012,1"), (13, b"+0400,3"), (14, b"+9999,9"))
    )
)


def ghcn_line(element, *days):
    cells = [f"{value:5} {flag}E" for value, flag in days] + ["-9999   "] * (31 - len(days))
    return f"UK000056225202001{element}{''.join(cells)}\n".encode()


GHCN = ghcn_line("TAVG", (55, " "), (-12, " "), (400, "X")) + ghcn_line("PRCP", (31, " "))
GHCN_BY_YEAR = b"""UK000056225,20200101,TAVG,55,,,E,
UK000056225,20200101,PRCP,31,,,E,
UK000056225,20200102,TAVG,-12,,,E,
UK000056225,20200103,TAVG,400,,X,E,
"""
GHCN_STATIONS = b"UK000056225  51.7667   -1.2667   63.0    OXFORD\n"
IGRA = b"""#UKM00003808 2020 01 01 12 1115    3 ncdc-gts ncdc-gts  502183   -53275
21 -9999 101000B   87   101B  800    32   270    50
10 -9999  85000  1500B  -12B-9999    20   180   100
10 -9999  50000  5600B-8888 -9999 -9999 -9999 -9999
"""
NDBC = b"""#YY  MM DD hh mm WDIR WSPD  PRES  ATMP  WTMP
#yr  mo dy hr mn degT m/s   hPa  degC  degC
2020 01 01 11 50 270  5.0 1013.2   5.5 999.0
2020 01 01 12 50 999 99.0 9999.0 999.0   8.1
"""


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name.replace("_", ".")), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def workbook(**worksheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in worksheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def bufr_message(category, descriptors, subsets=1, compressed=False, **keys):
    """Have ecCodes encode these keys, at noon of 1 January 2020."""
    import eccodes

    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"dataCategory": category, "numberOfSubsets": subsets, "compressedData": compressed}
    for key, value in header.items():
        eccodes.codes_set(handle, key, int(value))
    if "inputDataPresentIndicator" in keys:
        eccodes.codes_set_array(
            handle, "inputDataPresentIndicator", keys.pop("inputDataPresentIndicator")
        )
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [301011, 301012, 301021, *descriptors])
    clock = {"year": 2020, "month": 1, "day": 1, "hour": 12, "minute": 0}
    for key, value in ({key: [own] * subsets for key, own in clock.items()} | keys).items():
        eccodes.codes_set_array(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def satellite_winds(compressed=True):
    """From the west, from the north, and from the south with a confidence of only 30%."""
    keys = {"latitude": [10.0, 20, 30], "longitude": [5.0, 6, 7], "pressure": [3e4, 5e4, 7e4]}
    keys |= {"windDirection": [270, 360, 180], "windSpeed": [10.0, 20, 30]}
    if not compressed:
        return bufr_message(5, [7004, 11001, 11002], 3, **keys)
    keys |= {"inputDataPresentIndicator": [0, 0]}
    keys |= {f"#1#wind{own}->percentConfidence": [90, 80, 30] for own in ("Direction", "Speed")}
    marks = [222000, 236000, 101002, 31031, 1031, 1032, 101002, 33007]
    return bufr_message(5, [7004, 11001, 11002, *marks], 3, True, **keys)
