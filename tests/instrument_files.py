"""The smallest files in instruments' formats that their libraries read."""

import io
import struct

import numpy as np
import pytest
from scipy.io import savemat

AXIS = np.array([4000.0, 3996, 3992, 3988, 3984, 3980])
SPECTRA = np.array([[0.5, 0.75, 0.25, 1, 0.125, 1.5], [2, 1.25, 0.5, 0.375, 3, 1]])


def floats(values):
    return np.asarray(values, "<f4").tobytes()


def spc(spectra=SPECTRA, axes=None):
    """With `axes`, each subfile has its own."""
    flags = (0x04 if len(spectra) > 1 else 0) | (0xC0 if axes else 0)
    count = 0 if axes else len(AXIS)
    header = struct.pack("<BBBbIddIBB", flags, 0x4B, 0, -128, count, AXIS[0], AXIS[-1], len(spectra), 1, 2)
    data = header.ljust(512, b"\0")
    for index, spectrum in enumerate(spectra):
        data += struct.pack("<BbHfffI", 0, -128, index, 10 * index, 0, 0, len(spectrum)).ljust(32, b"\0")
        data += (floats(axes[index]) if axes else b"") + floats(spectrum)
    return data


def opus(*blocks):
    """Each block is a kind ("a", "t" or "sm") and a spectrum."""
    codes = {"a": 15 | 4 << 10, "t": 15 | 5 << 10, "sm": 7 | 1 << 10}
    status = struct.pack("<4shhi", b"NPT", 0, 2, len(AXIS)) + struct.pack("<4shh4s", b"DXU", 3, 2, b"WN")
    for key, value in ((b"FXV", AXIS[0]), (b"LXV", AXIS[-1]), (b"CSF", 1)):
        status += struct.pack("<4shhd", key, 1, 4, value)
    status += b"END".ljust(8, b"\0")
    pieces = []
    for kind, spectrum in blocks:
        pieces += [(codes[kind], floats(spectrum)), (codes[kind] | 1 << 4, status)]
    directory = b""
    start = 24 + 12 * len(pieces)
    for code, piece in pieces:
        directory += struct.pack("<3i", code, len(piece) // 4, start)
        start += len(piece)
    header = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622, 24, len(pieces), len(pieces))
    return header + directory + b"".join(piece for _, piece in pieces)


def omnic(spectra, titles):
    axis = (
        struct.pack("<4xIB3xB3xff", len(AXIS), 1, 17, AXIS[0], AXIS[-1]).ljust(208, b"\0") + b"history\0\0\0"
    )
    pieces = []
    for spectrum, title in zip(spectra, titles, strict=True):
        pieces += [(107, title.encode().ljust(260, b"\0")), (2, axis), (3, floats(spectrum))]
    keys = b""
    start = 304 + 16 * (len(pieces) + 1)
    for key, piece in pieces:
        keys += struct.pack("<BxII6x", key, start, len(piece))
        start += len(piece)
    header = b"Spectral Data File\r\n".ljust(30, b"\0") + titles[0].encode().ljust(264, b"\0")
    return (
        header + struct.pack("<H8x", len(pieces)) + keys + bytes(16) + b"".join(piece for _, piece in pieces)
    )


def wdf(spectra=SPECTRA, planned=2):
    def section(name, content):
        return struct.pack("<4sIQ", name, 0, 16 + len(content)) + content

    counts = struct.pack("<IQQIII", len(AXIS), planned, len(spectra), 1, 1, len(AXIS))
    positions = struct.pack("<III16s", 1, 3, 5, b"X") + np.arange(planned, dtype="<f8").tobytes()
    return (
        (struct.pack("<4sIQ", b"WDF1", 1, 512).ljust(60, b"\0") + counts).ljust(512, b"\0")
        + section(b"DATA", floats(spectra).ljust(4 * planned * len(AXIS), b"\0"))
        + section(b"XLST", struct.pack("<II", 19, 1) + floats(AXIS))
        + section(b"ORGN", positions)
    )


def jcamp(table="4000 4 6 2\n3988 8 1 12", title="oil", count=6, records="", quantity="ABSORBANCE"):
    return (
        f"##TITLE={title}\n##JCAMP-DX=4.24\n{records}##XUNITS=1/CM\n##YUNITS={quantity}\n##YFACTOR=0.125\n"
        f"##FIRSTX=4000\n##LASTX=3980\n##NPOINTS={count}\n##XYDATA=(X++(Y..Y))\n{table}\n##END=\n"
    )


def mat(**variables):
    file = io.BytesIO()
    savemat(file, variables)
    return file.getvalue()


# By file name: the library that it needs, and its bytes. Each starts with the first of SPECTRA.
EXAMPLES = {
    "oil.spc": ("spcfile", spc),
    "oil.0": ("brukeropus", lambda: opus(("sm", SPECTRA[1]), ("a", SPECTRA[0]))),
    "oil.spa": ("spectrochempy_omnic", lambda: omnic(SPECTRA[:1], ["first"])),
    "oil.spg": ("spectrochempy_omnic", lambda: omnic(SPECTRA, ["first", "second"])),
    "oil.wdf": ("wdf", wdf),
    "oil.jdx": ("jcamp", lambda: jcamp("4000DKm\n3992BOpJ1\n3980A2").encode()),
    "oil.mat": ("scipy", lambda: mat(wavenumbers=AXIS, X=SPECTRA)),
}


def example(name):
    """Give the bytes of an example, or skip the test if its library is missing."""
    library, make = EXAMPLES[name]
    pytest.importorskip(library)
    return make()
