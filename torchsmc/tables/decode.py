"""From the bytes of a file to text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from torchsmc.errors import DataError, import_extra
from torchsmc.problems import option

BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Windows-1252 is Latin-1 with more letters. Its five gaps keep their Latin-1 meaning.
WINDOWS_LETTERS = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}
DAMAGE: tuple[type[Exception], ...] = (
    EOFError,
    OSError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
# How far to look for the quote that closes a cell, in characters. A judgement.
LONGEST_RECORD = 2**22
# Room for 100,000 columns of long numbers. Parsing takes several times a line's size in memory.
LONGEST_LINE = 2**23


class Decoder:
    """Reads a file as UTF-8 blocks of whole records, with \\n for every line end."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._encoding = path, encoding
        self._damage = DAMAGE
        #: The first word that was not UTF-8, as Windows-1252 spells it.
        self.guessed_word: str | None = None

    def blocks(self, size: int) -> Iterator[tuple[bytes, int]]:
        """Blocks of about `size` characters, each with the bytes that it took on disk."""
        with ExitStack() as stack:
            raw = stack.enter_context(self.path.open("rb"))
            try:
                stream = stack.enter_context(self._decompress(raw))
                encoding = self._find_encoding(stream.read(4096))
                stream.seek(0)
                errors = "strict" if self._encoding or encoding != "utf-8" else "surrogateescape"
                text, done = stack.enter_context(io.TextIOWrapper(stream, encoding, errors)), 0
                while block := self._read_records(text, size):
                    before, done = done, raw.tell()
                    yield self._encode(block), done - before
            except UnicodeError as error:
                raise DataError(
                    f"{self.path} is not {getattr(error, 'encoding', self._encoding)} text",
                    kind="encoding",
                    remedy=f"Name its encoding with {option('encoding')}",
                ) from None
            except self._damage as error:
                cause = f"{self.path} is truncated or damaged: {error}"
                raise DataError(cause, kind="damaged") from None

    def _decompress(self, raw: IO[bytes]) -> Any:
        start = raw.read(10)
        raw.seek(0)
        if start.startswith(b"\x1f\x8b"):
            return gzip.open(raw)
        if re.match(rb"BZh\d1AY&SY", start):
            return bz2.open(raw)
        if start.startswith(b"\xfd7zXZ\0"):
            return lzma.open(raw)
        if start.startswith(b"\x28\xb5\x2f\xfd"):
            home = "compression" if sys.version_info >= (3, 14) else "backports"
            zstd = import_extra(f"{home}.zstd", "tables")
            self._damage += (zstd.ZstdError,)
            return zstd.open(raw)
        if start.startswith(b"PK\3\4"):
            return self._only_member(zipfile.ZipFile(raw))
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise self._refusal("is not an .xlsx workbook", "Save it as one, or as CSV")
        return raw

    def _refusal(self, cause: str, remedy: str = "") -> DataError:
        return DataError(f"{self.path} {cause}", kind="not-a-table", remedy=remedy)

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise self._refusal("is not an .xlsx workbook", "Save it as one, or as CSV")
        if len(names) != 1:
            raise self._refusal(f"holds {len(names)} files", "Unpack it first")
        try:
            return archive.open(names[0])
        except (RuntimeError, NotImplementedError) as error:
            raise self._refusal(f"cannot be unpacked here: {error}") from None

    def _find_encoding(self, start: bytes) -> str:
        if marked := next((name for bom, name in BOMS if start.startswith(bom)), None):
            return marked
        if self._encoding:
            return self._encoding
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 100:
            return "utf-16-be" if even > odd else "utf-16-le"
        if len(re.findall(rb"[\1-\x08\x0e-\x1a]", start)) > len(start) / 50 or b"\0" in start[:8]:
            raise self._refusal("is neither a text table nor a Parquet file")
        return "utf-8"

    def _encode(self, block: str) -> bytes:
        block = block.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
        try:
            return block.encode()
        except UnicodeEncodeError as error:
            # Only the bytes that are not UTF-8 are guessed, so files edited on two systems work.
            block = re.sub("[\udc80-\udcff]", lambda byte: WINDOWS_LETTERS[byte[0]], block)
            around = block[max(0, error.start - 12) : error.start + 12]
            self.guessed_word = self.guessed_word or around.strip()
            return block.encode()

    def _read_records(self, text: IO[str], size: int) -> str:
        """Stop at a line end outside quotes, or give up on a quote that never closes."""
        start = text.read(size)
        parts = [start, self._rest_of_line(text, start[start.rfind("\n") + 1 :])]
        quotes = sum(part.count('"') for part in parts if '"' in part)
        extra = 0
        while quotes % 2 and extra < LONGEST_RECORD and (line := self._rest_of_line(text, "")):
            parts.append(line)
            quotes, extra = quotes + line.count('"'), extra + len(line)
        return "".join(parts)

    def _rest_of_line(self, text: IO[str], begun: str) -> str:
        rest = text.readline(LONGEST_LINE + 2)
        if len(begun) + len(rest.rstrip("\n")) > LONGEST_LINE:
            raise DataError(
                f"{self.path} has a line longer than the limit of {LONGEST_LINE:,} characters, "
                f"which starts with {(begun + rest)[:40]!r}. A table has one row on each line",
                kind="line-too-long",
            )
        return rest
