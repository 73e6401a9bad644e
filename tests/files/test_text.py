import pytest

from simopt.errors import SimoptError
from simopt.files.text import read_text

TEXT = "größe,°C\n1,2\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_form_gives_the_same_text(tmp_path, encoding, mark, newline):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(tmp_path / "f", 1000) == TEXT


def test_windows_code_page(tmp_path):
    (tmp_path / "f").write_bytes((TEXT + "€").encode("cp1252"))
    assert read_text(tmp_path / "f", 1000) == TEXT + "€"


def test_a_stray_byte_spoils_nothing_else(tmp_path):
    (tmp_path / "f").write_bytes(TEXT.encode() + b"\xb5")
    assert read_text(tmp_path / "f", 1000) == TEXT + "µ"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"x" * 101, "limit of 100 bytes"),
        (b"PK\x03\x04abc", "not plain text"),
        (bytes(range(64)), "not plain text"),
        (b"\xff\xfea\x00b", "damaged"),
    ],
)
def test_refusals(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(SimoptError, match=message):
        read_text(tmp_path / "f", 100)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(SimoptError, match="no file"):
        read_text(tmp_path / "f", 100)
    with pytest.raises(SimoptError, match="is a folder"):
        read_text(tmp_path, 100)
