"""From the bytes of a file to lines of text."""

import codecs
import re
from pathlib import Path

from .messages import refusal

MAX_BYTES = 150_000_000  # a million rows of four columns from numpy.savetxt are just over 100 MB
MAX_LINES = 3_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SIGNATURES = {
    b"PK\x03\x04": "an ods workbook, a damaged xlsx or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook, or an xlsx with a password",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array file",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_EXPORT = "Export the table as CSV"


def to_lines(path: Path, data: bytes, encoding: str | None) -> list[str]:
    text = decode(path, data, encoding).rstrip("\0\x1a")
    for invisible in "\ufeff\u200b\u200e\u200f\u2060":
        text = text.replace(invisible, "")
    text = re.sub(r"\x1b\[[\d;]*[mK]", "", text)  # the colours of a program that thinks it writes to a terminal
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise refusal(path, line, "a text table", "binary data", f"{_EXPORT}, or set problem.data.encoding")
    if (count := text.count("\n")) > MAX_LINES:
        raise refusal(path, None, f"at most {MAX_LINES:,} lines", f"{count:,}", "Thin out the measurements")
    if not text or text.isspace():
        raise refusal(path, None, "a table", "an empty file", "Check that the measurements were saved")
    return text.split("\n")


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise refusal(path, None, "a data file", "a directory", "Name the file inside it")
        if (size := path.stat().st_size) <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # a pipe reports no size
            if (size := len(data)) <= MAX_BYTES:
                return data
    except OSError as error:
        got = f"the error {error.strerror!r}"
        raise refusal(path, None, "a readable data file", got, "Check the path and its permissions") from None
    fix = "Remove unused columns or thin out the measurements"
    raise refusal(path, None, f"at most {MAX_BYTES // 10**6} MB", f"{size:,} bytes", fix)


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise refusal(path, None, "a text table", kind, _EXPORT)
    encoding = next((name for bom, name in _BOMS.items() if data.startswith(bom)), encoding)
    encoding = encoding or _unmarked_utf16(data[:4096].rstrip(b"\0"))
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        fix = "Set problem.data.encoding to a name such as utf-8, cp1252 or shift_jis"
        raise refusal(path, None, "a text encoding", repr(encoding), fix) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Code pages agree on digits and delimiters, so a wrong guess cannot change a number.
            return data.decode("cp1252", "replace")
        line = len(re.findall(r"\r\n?|\n", data[: error.start].decode(encoding, "replace"))) + 1
        fix = "Save the file again as UTF-8, or correct problem.data.encoding"
        raise refusal(path, line, f"{encoding} text", f"the byte {data[error.start]:#04x}", fix) from None


def is_code_page(data: bytes) -> bool:
    """Whether nothing in a file says what its encoding is, so that `decode` takes it for cp1252."""
    if data.startswith(tuple(_BOMS)) or _unmarked_utf16(data[:4096].rstrip(b"\0")):
        return False
    return data.decode("utf-8", "ignore").encode() != data


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
