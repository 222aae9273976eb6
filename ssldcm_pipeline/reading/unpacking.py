"""From a file as it was saved to plain bytes: decompressed, and UTF-8 if it is text."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.scratch import Scratch

CHUNK = 2**18
MAX_LINE = 64 * 2**20
MAX_EXPANSION = 200
"""How many times its own size a file may unpack to, once that is over `FREE_EXPANSION` bytes."""
FREE_EXPANSION = 256 * 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp932", "gbk", "cp949", "cp950"]


@dataclass(frozen=True)
class Text:
    """A UTF-8 file, which may begin with a byte-order mark."""

    path: Path
    lines: int
    ends_whole: bool


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path.") from None


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION, MAX_EXPANSION * packed):
        raise InputError(
            f"{name} unpacks to more than {MAX_EXPANSION} times its size, which is the limit. "
            "If it is sound, unpack it yourself and pass the result."
        )


def decompressed(path: Path, name: str, scratch: Path) -> Path:
    head = first_bytes(path)
    opener = next((opener for magic, opener in _PACKINGS.items() if re.match(magic, head)), None)
    target, packed = scratch / "unpacked", path.stat().st_size
    try:
        if opener is None or (opened := opener(path, name)) is None:
            return path
        with opened as source, target.open("wb") as sink:
            for chunk in _unpacked(source, name):
                check_expansion(name, packed, sink.tell() + len(chunk))
                sink.write(chunk)
    except zipfile.BadZipFile:
        return path  # the reader of workbooks says so
    return target


def _unpacked(source: IO[bytes], name: str) -> Iterator[bytes]:
    with as_damage(name, EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        yield from iter(lambda: source.read(CHUNK), b"")


@contextmanager
def as_damage(name: str, *errors: type[Exception]) -> Iterator[None]:
    """Report these errors of a library as a broken file."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Copy it again.") from None


def _only_member(path: Path, name: str) -> IO[bytes] | None:
    """None for a workbook, which is a zip too."""
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
        if "[Content_Types].xml" in names:
            return None
        if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:
            raise InputError(
                f"{name} is an archive of {len(names)} files, or has a password. Unpack it, and "
                "pass the folder."
            )
        return archive.open(names[0])


_PACKINGS: dict[bytes, Callable[[Path, str], Any]] = {
    rb"\x1f\x8b": lambda path, _: gzip.GzipFile(path),
    rb"BZh[1-9]1AY": lambda path, _: bz2.BZ2File(path),
    rb"\xfd7zXZ": lambda path, _: lzma.LZMAFile(path),  # noqa: SIM115
    rb"\(\xb5/\xfd": lambda path, _: pa.input_stream(path, "zstd"),
    rb"\x04\x22\x4d\x18": lambda path, _: pa.input_stream(path, "lz4"),
    rb"PK\x03\x04": _only_member,
}


def as_utf8(path: Path, name: str, encoding: str | None, scratch: Path, notes: list[str]) -> Text:
    encoding = encoding or _marked_encoding(first_bytes(path))
    if encoding is None:
        try:
            return _scan(path, name)
        except UnicodeDecodeError:
            encoding = _code_page(path, name)
            notes.append(
                f"{name} is not UTF-8 and was read as {encoding}. If its accents look wrong, set "
                "encoding."
            )
    target, decoder = scratch / "utf8", codecs.getincrementaldecoder(encoding)()
    try:
        with target.open("wb") as sink:
            for chunk in _chunks(path):
                sink.write(decoder.decode(chunk).encode())
            decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError(
            f"{name} is not whole {encoding} text. Set encoding, or save it as UTF-8."
        ) from None
    return _scan(target, name)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(CHUNK), b"")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 > 10 * head[low::2].count(0):
            return encoding
    return None


def _scan(path: Path, name: str) -> Text:
    decoder, lines, open_line, chunk = codecs.getincrementaldecoder("utf-8")(), 0, 0, b""
    for chunk in _chunks(path):
        if b"\0" in chunk:
            line = lines + chunk.count(b"\n", 0, chunk.index(b"\0")) + 1
            raise InputError(
                f"{name}, line {line}: there is a NUL byte, so the file is damaged or not text. "
                "Save it as CSV, JSON Lines, Parquet or xlsx."
            )
        if not chunk.isascii() or decoder.getstate()[0]:
            decoder.decode(chunk)
        last_break = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        open_line = len(chunk) - last_break - 1 + (open_line if last_break < 0 else 0)
        lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        if open_line > MAX_LINE:
            raise InputError(
                f"{name}, line {lines + 1}: the line is over the limit of {MAX_LINE >> 20} MB. "
                "Write one row or one response per line."
            )
    decoder.decode(b"", final=True)
    return Text(path, lines + bool(open_line), not open_line)


def _code_page(path: Path, name: str) -> str:
    """Western European, unless another code page reads clearly better."""
    from charset_normalizer import from_bytes

    words: set[bytes] = set()
    for chunk in _chunks(path):
        if not chunk.isascii() and len(words) < 2000:
            words.update(w for w in re.split(rb'[,;\t"\r\n]', chunk) if not w.isascii())
    stray = [word for word in words if "\ufffd" in word.decode(errors="replace")]
    if 2 * len(stray) <= len(words):
        with path.open(encoding="utf-8", errors="replace", newline="\n") as file:
            line = next(n for n, text in enumerate(file, 1) if "\ufffd" in text)
        raise InputError(
            f"{name}, line {line}: the file is UTF-8, but this line is not. Retype its special "
            "characters, or set encoding."
        )
    readings = from_bytes(b" ".join(sorted(words)), cp_isolation=_CODE_PAGES)
    best = readings.best()
    western = [r for r in readings if "cp1252" in r.could_be_from_charset]
    if best is None or (western and western[0].chaos <= best.chaos + 0.02):
        return "cp1252"
    return best.encoding


def read_text(path: Path) -> str:
    """A small text file, in whichever encoding its editor used."""
    with Scratch() as scratch:
        text = as_utf8(path, str(path), None, scratch, [])
        return text.path.read_text(encoding="utf-8-sig")
