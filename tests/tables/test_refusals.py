import gzip

import pytest

from pyro_wsgplvm.tables import TableError, read_table

HEAD = "ID,850,852,854\na,.5,.7,.2\n"

REFUSED = {
    "empty": (b"", "is empty"),
    "only separators": (",,,\n \n", "is empty"),
    "binary": (bytes(range(256)) * 4, "binary data"),
    "stray byte": ("ID,850,852\nöäü,.5,.7\n".encode() + b"\xe9,.4,.9\n", "stray byte in row 3"),
    "old Excel": (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls\).*Save"),
    "compressed": (gzip.compress(HEAD.encode()), "compressed"),
    "broken workbook": (b"PK\x03\x04 and no more", "damaged"),
    "web page": ("<html><table></table></html>", "HTML"),
    "PerkinElmer SP": (b"PEPE2D constant interval DataSet file\0\0\0x", "PerkinElmer SP.*Export"),
    "ASD": (b"as7" + bytes(480), "ASD file.*Export"),
    "hole of zeros": (f"{HEAD}b,.4,.9,.{chr(0) * 9}1\n", "binary data"),
    "header alone": ("ID,850,852,854\n", "no spectra"),
    "bad cell": (f"Title\n\n{HEAD}b,.4,oops,.1\n", r"row 5, column 3 \(cell C5\): 'oops' for '852'"),
    "bad cell in columns": ("wl,a,b\n850,.5,.4\n852,.7,x\n854,.2,.1\n", r"row 3, column 3 \(cell C3\)"),
    "bad wavelength": ("wl,a\n850,.5\n85z,.7\n854,.2\n", "cell A3.*not a wavelength"),
    "infinity": (f"{HEAD}b,.4,inf,.1\n", "cell C3"),
    "underscore": (f"{HEAD}b,.4,1_0,.1\n", "cell C3"),
    "mixed marks": (f'{HEAD}b,.4,"0,9",.1\n', "cell C3.*decimal mark"),
    "thousands or typo": ("ID;850;852\na;0,5;0,7\nb;1.234;0,9\n", "cell B3.*--decimal"),
    "truncated": (f"{HEAD}b,.4,.", "row 3 has fewer cells"),
    "truncated columns": ("wl,a,b\n850,.5,.4\n852,.7,.9\n854,.2", "row 4 has fewer cells"),
    "short row": (f"{HEAD}b,.4,.1\nc,.1,.2,.3\n", "row 3 has fewer cells"),
    "long row": (f"{HEAD}b,0,4,.9,.1\n", "row 3 has more cells"),
    "slipped row": ("ID,850,852,\na,.5,.7,\nb,,.4,.9\n", "cell D3.*no header"),
    "open quote": ('850,852,ID\n.5,.7,"a\n.4,.9,b\n', "row 2: a quotation mark"),
    "channel twice": ("ID,850,852,852.0\na,.5,.7,.2\n", "852 twice, in column 3 and column 4"),
    "two axes": ("nm,a,nm,b\n850,.5,851,.4\n852,.7,853,.9\n", "second, different axis"),
    "two units": ("ID,850 nm,852 nm,4000 cm-1\na,.5,.7,.2\n", "mix"),
    "reference values alone": ("ID,fat,water\n101,1.5,60\n102,2.5,70\n103,2,65\n", "no wavelengths"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "--decimal"),
        ({"orientation": "sideways"}, "--orientation"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"header_row": -1}, "--header-row"),
        ({"header_row": 9}, "nothing in row 9"),
        ({"channels": "850"}, "--channels"),
        ({"channels": "850:999"}, "no headers that match"),
        ({"sheet": "NIR"}, "text file"),
        ({"sample_column": "tube"}, "no column 'tube'. It has 'ID'"),
        ({"unit": "furlongs"}, "--unit"),
        ({"reference_column": "ID"}, "--reference"),
    ],
)
def test_mistaken_options_are_refused(read, options, message):
    with pytest.raises(TableError, match=message):
        read(HEAD, **options)


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "Cannot open"), (".", "Found no files")])
def test_a_path_with_no_file_is_refused(tmp_path, name, message):
    with pytest.raises(TableError, match=message):
        read_table(tmp_path / name)
