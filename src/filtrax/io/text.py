"""Reading a text file in whatever encoding it was saved in."""

import codecs
import gzip
import io
import warnings
import zlib
from pathlib import Path

MOST_BYTES = 500 * 10**6
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip."""
    with path.open("rb") as file:
        if path.stat().st_size > MOST_BYTES or len(raw := file.read(MOST_BYTES + 1)) > MOST_BYTES:
            raise ValueError(f"{path.name} is larger than the limit of {MOST_BYTES // 10**6} MB")
    return _unpacked(raw, path.name) if raw.startswith(b"\x1f\x8b") else raw


def _unpacked(packed: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            raw = file.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged gzip file: {error}") from None
    if len(raw) > MOST_BYTES:
        raise ValueError(f"{name} unpacks to more than the limit of {MOST_BYTES // 10**6} MB")
    return raw


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """With line ends as `\\n`. Numbers read alike in all code pages, so guessing one risks only names."""
    encoding = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if encoding is None and (start := raw[:4096]).count(0) > len(start) // 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}, which Python does not know") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{name} is not valid {encoding}: {error}") from None
        warnings.warn(f"{name} is not UTF-8, so it is read as Windows-1252", stacklevel=2)
        text = raw.decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path.name)
