"""``predict`` on an ENVI cube, checked with the library that users open the maps with."""

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, refusal, succeed

from pyro_wsgplvm.cli import mapping
from pyro_wsgplvm.report import maps
from pyro_wsgplvm.tables import Cube

envi = pytest.importorskip("spectral.io.envi")
PLACE = ["UTM", "1", "1", "500000", "4100000", "30", "30", "50", "North", "WGS-84"]


@pytest.fixture
def pixels():
    table = mixtures(35, seed=7).drop(columns=NAMES)
    table.loc[8, CHANNELS] = np.nan
    table.loc[23, CHANNELS[4]] += 3
    return table


@pytest.fixture
def cube(tmp_path, pixels):
    header = {"wavelength": list(range(850, 970, 10)), "wavelength units": "Nanometers", "map info": PLACE}
    image = pixels[CHANNELS].to_numpy().reshape(7, 5, 12)
    envi.save_image(str(tmp_path / "cube.hdr"), image, interleave="bsq", metadata=header)
    return tmp_path / "cube.hdr"


@pytest.mark.filterwarnings("ignore:Image data contains NaN")
def test_maps_made_in_blocks_hold_each_pixels_prediction(calibrated, cube, pixels, predict, monkeypatch):
    blocks, pictures = [], []
    read_lines, save_picture = Cube.read_lines, maps.save_picture
    monkeypatch.setattr(Cube, "read_lines", lambda *given: blocks.append(given[1:]) or read_lines(*given))
    monkeypatch.setattr(maps, "save_picture", lambda *given: pictures.append(given) or save_picture(*given))
    monkeypatch.setattr(mapping, "BLOCK_VALUES", 3 * 5 * 12)
    monkeypatch.setattr(maps, "PICTURE_PIXELS", 4)
    result = succeed("predict", calibrated.out, cube, "--out", cube.with_name("maps.hdr"))
    assert blocks == [(0, 3), (3, 6), (6, 9)]
    assert "No usable spectrum in 1 pixel." in result.stdout

    written = envi.open(str(cube.with_name("maps.hdr")))
    bands = dict(zip(written.metadata["band names"], np.array(written.load()).reshape(35, -1).T, strict=True))
    table = predict(pixels)[0]
    assert written.metadata["model"] == table["model"].iloc[0]
    expected = table.loc[:, :"outlier"].astype(float)
    for name, values in expected.items():
        np.testing.assert_allclose(bands[name], values, rtol=1e-4, atol=1e-4)
    assert (bands["high_q"][23], np.flatnonzero(bands["no_spectrum"]).tolist()) == (1, [8])
    assert (written.shape[:2], written.metadata["map info"]) == ((7, 5), PLACE)

    ((_, pictured, size),) = pictures
    every_other = bands["fat"].reshape(7, 5)[::2, ::2]
    np.testing.assert_allclose(pictured["mean"]["fat"].to_numpy().reshape(size), every_other, atol=1e-4)
    assert cube.with_name("maps.png").read_bytes().startswith(b"\x89PNG")


def test_a_cube_is_never_replaced_and_takes_no_flags_of_tables(calibrated, cube):
    assert "is an input" in refusal("predict", calibrated.out, cube, "--out", cube.with_suffix(""), "--force")
    flags = ["--out", cube.with_name("maps"), "--groups", "jar"]
    assert "no use for --groups jar" in refusal("predict", calibrated.out, cube, *flags)


def test_inspect_describes_a_cube(cube):
    assert "7 lines of 5 pixels" in succeed("inspect", cube, cube.with_suffix(".img")).stdout


def test_classes_are_numbered_in_the_order_of_their_bands():
    probabilities = pd.DataFrame([[0.1, 0.9], [0.6, 0.4], [np.nan, np.nan]], columns=["soy", "olive"])
    diagnosis = pd.DataFrame(
        {"q": [1, 1, np.nan], "q_limit": 2, "t2": 0, "t2_limit": 1, "outlier": [0, 0, 1]}
    )
    bands = maps.bands(pd.concat({"mean": probabilities, "diagnosis": diagnosis}, axis=1))
    assert list(bands)[:3] == ["class", "probability_soy", "probability_olive"]
    np.testing.assert_array_equal(bands["class"], [2, 1, np.nan])
    assert bands["uncertain"].tolist() == [False, True, False]


def test_a_name_cannot_break_the_header(tmp_path):
    (tmp_path / "m.hdr").write_bytes(maps.envi_header((2, 3), ["Fat, %", "a}\nlines = 9"], {}))
    header = envi.read_envi_header(str(tmp_path / "m.hdr"))
    assert (header["band names"], header["lines"]) == (["Fat %", "a lines = 9"], "2")
