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


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_header_from_windows_is_read(save_cube, encoding):
    header = save_cube(interleave="bil")
    text = header.read_text().replace("bil", "Bil").replace("Nanometers", "µm").replace("lines", "Lines")
    header.write_text(text, encoding=encoding, newline="\r\n")
    cube = open_cube(header)
    np.testing.assert_array_equal(cube.read_lines(0, 2), PIXELS)
    assert cube.unit == "µm"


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
