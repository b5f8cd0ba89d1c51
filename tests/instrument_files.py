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


def patched(data, offset, form, *values):
    """Overwrite a field of a binary file."""
    changed = bytearray(data)
    struct.pack_into(form, changed, offset, *values)
    return bytes(changed)


def opus(*blocks, unit=b"WN", ends=(AXIS[0], AXIS[-1]), factor=1, number_format=1):
    """Each block is a kind ("a", "t", "sm" or "series") and a spectrum, or else its bytes."""
    codes = {"a": 15 | 4 << 10, "t": 15 | 5 << 10, "sm": 7 | 1 << 10, "series": 15 | 4 << 10 | 2 << 19}
    status = struct.pack("<4shhi", b"NPT", 0, 2, len(AXIS)) + struct.pack("<4shh4s", b"DXU", 3, 2, unit)
    status += struct.pack("<4shhi", b"DPF", 0, 2, number_format)
    for key, value in ((b"FXV", ends[0]), (b"LXV", ends[1]), (b"CSF", factor)):
        status += struct.pack("<4shhd", key, 1, 4, value)
    status += b"END".ljust(8, b"\0")
    pieces = []
    for kind, spectrum in blocks:
        content = spectrum if isinstance(spectrum, bytes) else floats(spectrum)
        pieces += [(codes[kind], content), (codes[kind] | 1 << 4, status)]
    directory = b""
    start = 24 + 12 * len(pieces)
    for code, piece in pieces:
        directory += struct.pack("<3i", code, len(piece) // 4, start)
        start += len(piece)
    header = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622, 24, len(pieces), len(pieces))
    return header + directory + b"".join(piece for _, piece in pieces)


def opus_series(factors, first_points=(AXIS[0], AXIS[0])):
    """The block of a series of SPECTRA, each followed by its own axis and scale factor."""
    block = struct.pack("<6i", 0, len(SPECTRA), 24, 4 * len(AXIS), 152, 0)
    for spectrum, factor, first in zip(SPECTRA, factors, first_points, strict=True):
        block += floats(spectrum) + struct.pack("<12xi56xdd16xd40x", len(AXIS), first, AXIS[-1], factor)
    return block


def omnic_header(quantity=17):
    """The codes for quantities include 17 for absorbance, 12 for log(1/R) and 15 for a single beam."""
    return struct.pack("<4xIB3xB3xff", len(AXIS), 1, quantity, AXIS[0], AXIS[-1])


def omnic_series(background_scans):
    """SPECTRA from the lowest wavenumber up, at 10 and 10.5 minutes."""
    mark = b"\x02\0\0\0\x18".ljust(10, b"\0")
    header = patched(omnic_header().ljust(1300, b"\0"), 52, "<I", background_scans)
    header = patched(header, 152, "10s", mark)
    header = patched(header, 1002, "<3f12xI", 10, 10.5, 0.5, len(SPECTRA))
    records = b"".join(bytes(84) + floats(spectrum[::-1]) + bytes(16) for spectrum in SPECTRA)
    start = b"Spectral Exte File\r\n".ljust(304, b"\0")
    return start + header + mark + mark.ljust(60, b"\0") + records + bytes(256)


def omnic(spectra, titles, quantities=(17, 17)):
    pieces = []
    for spectrum, title, quantity in zip(spectra, titles, quantities, strict=False):
        axis = omnic_header(quantity).ljust(208, b"\0") + b"history\0\0\0"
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


def wdf(spectra=SPECTRA, planned=2, spectrum_flags=()):
    def section(name, content):
        return struct.pack("<4sIQ", name, 0, 16 + len(content)) + content

    counts = struct.pack("<IQQIII", len(AXIS), planned, len(spectra), 1, 1, len(AXIS))
    positions = struct.pack("<III16s", 2, 3, 5, b"X") + np.arange(planned, dtype="<f8").tobytes()
    flags = np.array(spectrum_flags or [0] * planned, "<u8")
    positions += struct.pack("<II16s", 17, 0, b"Flags") + flags.tobytes()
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


def asp():
    return "".join(
        f"{number:g}\n" for number in [len(AXIS), AXIS[0], AXIS[-1], 1, 2, 4, *SPECTRA[0]]
    ).encode()


def mat(compressed=False, **variables):
    file = io.BytesIO()
    savemat(file, variables, do_compression=compressed)
    return file.getvalue()


# By file name: the optional library that it needs, and its bytes. Each starts with the first of SPECTRA.
EXAMPLES = {
    "oil.spc": ("spcfile", spc),
    "oil.0": ("brukeropus", lambda: opus(("sm", SPECTRA[1]), ("a", SPECTRA[0]))),
    "oil.spa": ("spectrochempy_omnic", lambda: omnic(SPECTRA[:1], ["first"])),
    "oil.spg": ("spectrochempy_omnic", lambda: omnic(SPECTRA, ["first", "second"])),
    "oil.wdf": ("wdf", wdf),
    "oil.jdx": (None, lambda: jcamp("4000DKm\n3992BOpJ1\n3980A2").encode()),
    "oil.mat": (None, lambda: mat(wavenumbers=AXIS, X=SPECTRA)),
}


def example(name):
    """Give the bytes of an example, or skip the test if its library is missing."""
    library, make = EXAMPLES[name]
    if library:
        pytest.importorskip(library)
    return make()
