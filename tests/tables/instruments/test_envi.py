import numpy as np
import pytest

from pyro_wsgplvm.tables import TableError, is_cube, open_cube, read_table
from pyro_wsgplvm.tables.instruments import envi as envi_reader

envi = pytest.importorskip("spectral.io.envi")
PIXELS = np.arange(24, dtype=np.int16).reshape(2, 3, 4)
NM = [900, 910, 920, 930]


@pytest.fixture
def save_cube(tmp_path):
    def save_cube(pixels=PIXELS, fields=(), **storage):
        fields = {"wavelength": NM, "wavelength units": "Nanometers", **dict(fields)}
        envi.save_image(str(tmp_path / "cube.hdr"), pixels, metadata=fields, **storage)
        return tmp_path / "cube.hdr"

    return save_cube


@pytest.mark.parametrize("byteorder", ["little", "big"])
@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_every_storage_order_gives_lines_by_samples_by_bands(save_cube, interleave, byteorder):
    header = save_cube(interleave=interleave, byteorder=byteorder, fields={"map info": ["UTM", 1, 1]})
    for path in (header, header.with_suffix(".img")):
        assert is_cube(path)
        cube = open_cube(path)
        np.testing.assert_array_equal(cube.memory_map(), PIXELS)
        np.testing.assert_array_equal(cube.read_lines(1, 5), PIXELS[1:])
    assert cube.wavelengths.tolist() == NM
    assert cube.unit == "nm"
    assert cube.header["map info"] == ["UTM", "1", "1"]


@pytest.mark.parametrize(("dtype", "ignored"), [(np.int16, -9999), (np.float32, -3.4e38)])
def test_the_headers_blanks_and_scale_are_honoured(save_cube, dtype, ignored):
    pixels = PIXELS.astype(dtype)
    pixels[0, 1] = ignored
    fields = {"data ignore value": ignored, "reflectance scale factor": 100, "bbl": [1, 0, 1, 1]}
    cube = open_cube(save_cube(pixels, fields))
    expected = PIXELS / 100
    expected[0, 1] = np.nan
    expected[..., 1] = np.nan
    np.testing.assert_array_equal(cube.read_lines(0, 2), expected)
    assert len(cube.notes) == 3


@pytest.mark.parametrize("kind", ["data", "data reflectance"])
def test_each_band_gets_its_gain_and_offset_after_the_blanks_and_before_the_scale(save_cube, kind):
    fields = {f"{kind} gain values": [1, 2, 3, 4], f"{kind} offset values": [0, 0, 10, -10]}
    cube = open_cube(save_cube(fields=fields | {"data ignore value": 4, "reflectance scale factor": 10}))
    np.testing.assert_array_equal(cube.read_lines(0, 1)[0, :2], [[0, 0.2, 1.6, 0.2], [np.nan, 1, 2.8, 1.8]])
    assert f"'{kind} gain values'" in " ".join(cube.notes)


def test_of_two_calibrations_that_to_reflectance_is_used_unless_it_is_a_placeholder(save_cube):
    for gain, expected in ((3, 3), (0, 2)):
        fields = {"data gain values": [2] * 4, "data reflectance gain values": [gain] * 4}
        cube = open_cube(save_cube(fields=fields, force=True))
        np.testing.assert_array_equal(cube.read_lines(0, 2), expected * PIXELS)


@pytest.mark.parametrize(
    ("name", "expected", "unit"),
    [
        ("{}.0 Nanometers", NM, "nm"),
        ("Band 1 ({} Micrometers)", NM, "µm"),
        ("Band {}", [1, 2, 3, 4], None),
        ("{} days", [1, 2, 3, 4], None),
    ],
)
def test_band_names_with_a_unit_are_wavelengths(save_cube, name, expected, unit):
    fields = {"wavelength": [], "wavelength units": "Unknown", "band names": list(map(name.format, NM))}
    cube = open_cube(save_cube(fields=fields))
    assert (cube.wavelengths.tolist(), cube.unit) == (expected, unit)


@pytest.mark.parametrize(
    "line",
    [
        "file type = TIFF",
        "file compression = 1",
        "data type = 6",
        "byte order = 2",
        "interleave = tiled",
        "major frame offsets = {0, 8}",
        "read procedures = {spatial, spectral}",
        "data gain values = {1, 2}",
        "data offset values = {1, 2, x, 4}",
        "data ignore value = {1, 2, 3, 4}",
        "reflectance scale factor = -100",
    ],
)
def test_a_field_that_cannot_be_followed_is_refused_by_name(save_cube, line):
    header = save_cube()
    header.write_text(f"{header.read_text()}{line}\n")
    with pytest.raises(TableError, match=line.partition(" =")[0]):
        open_cube(header)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_header_from_windows_is_read(save_cube, encoding):
    header = save_cube(interleave="bil")
    text = header.read_text().replace("bil", "Bil").replace("Nanometers", "µm").replace("lines", "Lines")
    header.write_text(text, encoding=encoding, newline="\r\n")
    cube = open_cube(header)
    np.testing.assert_array_equal(cube.read_lines(0, 2), PIXELS)
    assert cube.unit == "µm"


def test_a_remark_after_a_list_does_not_hide_the_fields_under_it(save_cube):
    header = save_cube()
    fields = (
        "description = {leaves,\n day 2} ; rescanned\nreflectance scale factor = 10\nbbl = {1, 1, 1, 1}\n"
    )
    header.write_text(header.read_text() + fields)
    np.testing.assert_array_equal(open_cube(header).read_lines(0, 2), PIXELS / 10)


def test_damage_is_named(save_cube):
    header = save_cube(fields={"wavelength": NM[:3]})
    with pytest.raises(TableError, match="4 bands, but its 'wavelength' list has 3"):
        open_cube(header)
    header.with_suffix(".img").write_bytes(bytes(47))
    with pytest.raises(TableError, match="cube.img is damaged.*47 of 48 bytes"):
        open_cube(header)
    header.with_suffix(".img").unlink()
    with pytest.raises(TableError, match="cube.img, is missing"):
        open_cube(header)


def test_a_table_beside_a_cube_is_no_cube(save_cube, save, tmp_path):
    save_cube()
    assert not is_cube(save("ID,850,852\na,.5,.7\n", "cube.csv"))
    assert not is_cube(tmp_path)
    assert not is_cube(tmp_path / "absent.hdr")


def test_as_a_table_a_cube_has_a_row_for_each_pixel_up_to_the_limit(save_cube, tmp_path, monkeypatch):
    header = save_cube()
    for path in (header, tmp_path):
        table = read_table(path)
        np.testing.assert_array_equal(table.spectra, PIXELS.reshape(6, 4))
        assert table.numbers(["line", "pixel"]).loc["cube_4"].tolist() == [2, 1]
    monkeypatch.setattr(envi_reader, "MAX_CELLS", 23)
    with pytest.raises(TableError, match="the limit.*wsgplvm predict"):
        read_table(header)


def test_a_spectral_library_is_a_table_and_no_cube(tmp_path):
    library = envi.SpectralLibrary(PIXELS[0], {"wavelength": NM, "spectra names": ["a", "b", "c"]})
    library.save(str(tmp_path / "minerals"))
    assert not is_cube(tmp_path / "minerals.hdr")
    table = read_table(tmp_path / "minerals.sli")
    assert table.spectra.loc["b"].to_dict() == dict(zip(NM, PIXELS[0, 1], strict=True))
