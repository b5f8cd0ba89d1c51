"""A file in a folder reads as it does alone, whether or not an earlier file had its form."""

import os
import random
import re

import numpy as np
import pytest
from text_exports import AXIS, EXPORTS, FIRST, SECOND, WHITE, lines

from pyro_wsgplvm.tables import TableError, read_table, sources
from pyro_wsgplvm.tables.building.assembly import assemble
from pyro_wsgplvm.tables.layout.known_forms import KnownForms
from pyro_wsgplvm.tables.options import Options

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 12))
PIECES = ["", "7", "0.25", "-1e-3", "1,5", "1.2.3", "NA", "-", "\n", "\t", " "]
PIECES += ["x", "olive", "nm", "Abs", "data"]


def scan(number, values, delimiter=","):
    head = f"Title,{'olive' if number % 2 else 'rape seed'}\n"
    head += f"Date,2021-03-{number:02} 9:{number}\nScans,{8 * number}\nWavelength (nm),tube {number}\n"
    return head.replace(",", delimiter) + lines(AXIS, values, delimiter=delimiter)


TEXTS = {"dated": scan(1, FIRST)} | {kind: export.text for kind, export in EXPORTS.items()}


def reading(path, forms):
    notes = []
    try:
        scans = sources.read_scans(path, Options(), notes, forms)
        table = assemble(scans, notes)
    except TableError as error:
        return str(error)
    # A note that is taken over quotes the first file's lines, after its colon.
    kinds = [note.partition(":")[0] for note in table.notes]
    return table.spectra.to_csv(), table.metadata.to_csv(), table.unit, scans.quantity, kinds


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t"])
def test_a_form_is_searched_once_and_each_scan_keeps_its_own_cells(save, tmp_path, monkeypatch, delimiter):
    searches = []
    find_layouts = sources.find_layouts
    monkeypatch.setattr(sources, "find_layouts", lambda *given: searches.append(1) or find_layouts(*given))
    for number in (1, 2, 12):
        save(scan(number, number * FIRST, delimiter), f"oil_{number}.csv")
    table = read_table(tmp_path)
    assert len(searches) == 1
    np.testing.assert_array_equal(table.spectra, np.outer([1, 2, 12], FIRST))
    assert table.metadata["Title"].tolist() == ["olive", "rape seed", "rape seed"]
    assert table.metadata["Scans"].tolist() == [8, 16, 96]
    assert table.metadata["name in file"].tolist() == ["tube 1", "tube 2", "tube 12"]


def test_a_choice_that_rests_on_the_values_is_made_for_each_file(save, tmp_path):
    save("Field file\n" + lines(AXIS, WHITE, WHITE * FIRST / 100, FIRST), "a.txt")
    save("Field file\n" + lines(AXIS, SECOND, SECOND, FIRST), "b.txt")
    assert read_table(tmp_path).spectra.index.tolist() == ["a", "b_1", "b_2", "b_3"]


def test_a_signal_is_looked_for_in_each_file(save, tmp_path):
    save("nm\tdetector 1\tdetector 2\n" + lines(AXIS, FIRST, SECOND), "a.txt")
    save("nm\tdetector 2\tdetector 1\n" + lines(AXIS, SECOND, FIRST), "b.txt")
    np.testing.assert_array_equal(read_table(tmp_path, signal="detector 1").spectra, [FIRST, FIRST])


@pytest.mark.parametrize("kind", TEXTS)
def test_a_changed_file_reads_as_it_does_alone(save, kind):
    text = TEXTS[kind]
    rng = random.Random(text)
    forms = KnownForms()
    reading(save(text, "first.txt"), forms)
    for _ in range(ROUNDS):
        parts = re.split(r"([\t\n;, ])", text)
        parts[rng.randrange(len(parts))] = rng.choice(PIECES)
        path = save("".join(parts), "second.txt")
        assert reading(path, forms) == reading(path, None)
