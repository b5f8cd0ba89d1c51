"""Seeded fuzzing: a damaged file ends in a clear error, or in a model that works.

For a longer run, set FUZZ_CASES in the environment.
"""

import copy
import io
import json
import os
import random
import zipfile
from pathlib import Path

import numpy as np
import pytest
from small_fits import fractions, mix

import pyro_wsgplvm as ws

CASES = int(os.environ.get("FUZZ_CASES", 40))
FOLDER = Path(__file__).parent / "version_1"
NAMES = ["posterior_conditions", "regressor_gaps", "classifier_conditions"]
CLEAR = "damaged|not a saved|Upgrade|hand-written"
WRONG_VALUES = [None, -1, 10**12, 0.5, "text", [], {}, [[1]], {"$": "tensor", "value": "arrays/1.npy"}]
SPECTRA = mix(fractions(2))


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, path):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def places_in(tree):
    """Yield each container of a JSON value with each of its keys."""
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(min(len(tree), 2)):
            yield tree, key
            yield from places_in(tree[key])


def with_wrong_entry(members, rng):
    document = json.loads(members["model.json"])
    container, key = rng.choice(list(places_in(document)))
    if rng.random() < 0.2:
        del container[key]
    else:
        container[key] = copy.deepcopy(rng.choice(WRONG_VALUES))
    return members | {"model.json": json.dumps(document)}


def with_wrong_header(members, rng):
    name = rng.choice([name for name in members if name.endswith(".npy")])
    content = bytearray(members[name])
    content[rng.randrange(content.index(b"}"))] = rng.choice(b"(){},'9 \xff")
    return members | {name: bytes(content)}


def with_swapped_arrays(members, rng):
    first, second = rng.sample([name for name in members if name.endswith(".npy")], 2)
    return members | {first: members[second], second: members[first]}


def refused(path):
    try:
        fitted = ws.load(path)
    except ValueError as error:
        assert any(words in str(error) for words in CLEAR.split("|"))
        return True
    fitted.predict(SPECTRA)
    return False


@pytest.fixture(scope="module")
def latest(tmp_path_factory):
    path = tmp_path_factory.mktemp("latest") / "model"
    ws.load(FOLDER / "regressor_gaps.wsgplvm").save(path)
    return path


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NAMES)
def test_a_version_1_file_with_a_wrong_tree_or_array(name, tmp_path):
    members = members_of(FOLDER / f"{name}.wsgplvm")
    assert not refused(zipped(members, tmp_path / "whole"))
    refusals = 0
    for seed in range(CASES):
        rng = random.Random(seed)
        harm = rng.choice([with_wrong_entry, with_wrong_entry, with_wrong_header, with_swapped_arrays])
        refusals += refused(zipped(harm(members, rng), tmp_path / f"seed {seed}"))
    assert refusals > CASES / 2


@pytest.mark.filterwarnings("ignore")
def test_flipped_bytes_change_no_result(latest, tmp_path):
    whole = latest.read_bytes()
    expected = ws.load(latest).predict(SPECTRA)
    rng = random.Random(0)
    for _ in range(CASES):
        content = bytearray(whole)
        content[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
        (tmp_path / "model").write_bytes(content)
        if not refused(tmp_path / "model"):
            np.testing.assert_array_equal(ws.load(tmp_path / "model").predict(SPECTRA), expected)


def test_any_change_to_the_latest_versions_tree_or_arrays_is_refused(latest, tmp_path):
    members = members_of(latest)
    tree = json.loads(members["model.json"])["tree"]
    for seed in range(CASES):
        rng = random.Random(seed)
        edited = with_wrong_entry(members, rng)
        if json.loads(edited["model.json"]).get("tree") != tree:
            assert refused(zipped(edited, tmp_path / "model"))
        assert refused(zipped(with_swapped_arrays(members, rng), tmp_path / "model"))


def test_a_header_that_asks_for_all_memory_is_refused(latest, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    with pytest.raises(ValueError, match="damaged.*another length"):
        ws.load(zipped(members_of(latest) | {"arrays/0.npy": header.getvalue()}, tmp_path / "model"))


def test_a_wrong_entry_is_named(tmp_path):
    members = members_of(FOLDER / "posterior_smooth.wsgplvm")
    document = json.loads(members["model.json"])
    document["tree"]["rows"]["weight_mean"] = document["tree"]["model"]["spectra"]
    with pytest.raises(ValueError, match=r"posterior.rows.weight_mean is not of the shape \(24, 3\)"):
        ws.load(zipped(members | {"model.json": json.dumps(document)}, tmp_path / "model"))
