import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir.core.errors import BadSettings
from kreservoir.edges.text import textfile


def lines(data, encoding=None):
    return list(textfile.lines(io.BufferedReader(io.BytesIO(data)), "f.csv", encoding))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_is_recognised_with_or_without_a_mark(encoding, mark):
    assert lines(f"{mark}id,名前\r\n1,é".encode(encoding)) == ["id,名前\r\n", "1,é"]


def test_utf_32_is_not_taken_for_utf_16():
    assert lines("a\nb".encode("utf-32")) == ["a\n", "b"]


def test_only_real_line_ends_split_lines():
    assert lines("a\rb\r\nc\u2028d\x0ce\n".encode()) == ["a\r", "b\r\n", "c\u2028d\x0ce\n"]


def test_western_text_is_read_with_one_warning(caplog):
    assert lines("a\ncafé\n5 €\n".encode("cp1252")) == ["a\n", "café\n", "5 €\n"]
    [warning] = caplog.messages
    assert "f.csv, line 2" in warning


def test_a_stray_byte_leaves_the_utf_8_around_it_alone():
    assert lines("Zürich Москва caf".encode() + b"\xe9") == ["Zürich Москва café"]


@pytest.mark.parametrize(("text", "encoding"), [("Москва", "cp1251"), ("東京都", "cp932"), ("北京", "gbk")])
def test_other_code_pages_must_be_named(text, encoding):
    data = f"city\n{text}".encode(encoding)
    with pytest.raises(BadSettings, match=r"f\.csv, line 2, is not UTF-8"):
        lines(data)
    assert lines(data, encoding) == ["city\n", text]


@given(st.binary(), st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"\xff\xfe\0\0", b"a\0b\0"]))
def test_any_bytes_become_valid_text_or_a_clear_refusal(data, head):
    try:
        text = "".join(lines(head + data))
    except BadSettings:
        return
    assert not any("\ud800" <= char <= "\udfff" for char in text)


def test_a_missing_file_and_a_huge_one_are_named(tmp_path):
    with pytest.raises(BadSettings, match=r"cannot read .*absent: No such file"):
        textfile.read_text(tmp_path / "absent")
    (tmp_path / "huge").write_bytes(bytes(2**20 + 1))
    with pytest.raises(BadSettings, match="huge is larger than 1MiB"):
        textfile.read_text(tmp_path / "huge")
