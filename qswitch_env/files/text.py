"""From a file's bytes to text, however it was saved."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

from qswitch_env.common.limits import MAX_FILE_BYTES
from qswitch_env.errors import InputWarning, QSwitchError, TooLargeError, printable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Zero-width spaces, soft hyphens and marks of direction. The joiners are left, since some scripts spell with them.
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


def note(path: Path, message: str) -> None:
    warnings.warn(printable(f"{path}: {message}"), InputWarning, stacklevel=2)


def clean_name(name: object) -> str:
    """Without stray spaces, and with accents composed, so that equal-looking names are equal."""
    return unicodedata.normalize("NFC", " ".join(_INVISIBLE.sub("", str(name)).split()))


def read_text(path: Path, encoding: str | None) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise QSwitchError(f"cannot be read ({getattr(error, 'strerror', error)}); check the path") from None
    if len(content) > MAX_FILE_BYTES:
        raise TooLargeError(f"the file is past the limit of {MAX_FILE_BYTES >> 20} MiB; use a smaller one")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise QSwitchError("this is a workbook or an archive; save it as text, for example as CSV")
    text = _decode(content, path, encoding).replace("\ufeff", "")  # files that were joined have a mark each
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    text = text.replace("\xa0", " ")  # word processors and web pages leave non-breaking spaces
    if "\0" in text:
        raise QSwitchError("this is not text; save it as UTF-8, or name its encoding with --encoding")
    if not text.strip():
        raise QSwitchError("the file is empty; list at least one edge")
    return text


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    known = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if known is None and content[:200].count(0) > len(content[:200]) / 5:
        known = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    if known is None and (declared := re.match(rb"\s*<\?xml[^>]{0,80}encoding=[\"']([\w.-]+)", content)):
        known = None if declared[1].lower().startswith(b"utf") else declared[1].decode()
    for attempt in (known,) if known else ("utf-8", "cp1252"):
        try:
            text = content.decode(attempt)
        except LookupError:
            raise QSwitchError(f"unknown encoding {attempt!r}; name one such as utf-8 or cp1250") from None
        except ValueError as error:
            if known is None and attempt == "utf-8" and not content.decode(errors="ignore").isascii():
                line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise QSwitchError(
                    f"line {line} is not UTF-8; retype it, or name the code page with --encoding"
                ) from None
            continue
        if known is None and attempt == "cp1252":
            note(path, "not UTF-8, so read as Windows-1252; if names look wrong, set --encoding")
        return text
    raise QSwitchError(f"the text is not valid {known or 'UTF-8'}; name its encoding with --encoding")
