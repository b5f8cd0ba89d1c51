import pytest

from pyro_wsgplvm.tables import TableError


@pytest.mark.parametrize(
    ("name", "encoding"), [("Café 25°", "cp1252"), ("Пшеница озимая мягкая", "cp1251"), ("Größe", "utf-32")]
)
def test_encodings_are_detected(read, name, encoding):
    table = read(f"ID,850,852\n{name},.5,.7\n".encode(encoding))
    assert table.spectra.index.tolist() == [name]
    assert any("--encoding" in note for note in table.notes) == encoding.startswith("cp")


def test_a_stated_encoding_is_followed(read):
    data = "ID,850,852\nječmen,.5,.7\n".encode("cp1250")
    assert read(data, encoding="cp1250").spectra.index.tolist() == ["ječmen"]
    with pytest.raises(TableError, match="not valid utf-8"):
        read(data, encoding="utf-8")
