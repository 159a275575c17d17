"""Which code pages a text may be in. A few short names cannot settle that, so a person picks by a sample of each."""

import re
import unicodedata
from contextlib import suppress

from cloudrel.files.table import quoted

# Among equally plausible ones, the earlier is listed first.
_PAGES = (
    *("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "big5", "cp1254", "cp1253", "cp1256", "cp1255", "cp874"),
    *("cp1257", "euc-jp", "koi8-r", "cp866", "cp850", "mac-roman"),
)
# The bytes that begin an everyday character, in the pages that have thousands.
_EVERYDAY = {
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "big5": rb"[\xa1-\xc6].",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "euc-jp": rb"[\xa1-\xa5\xb0-\xcf].",
}
_MOST = 8


def likely_pages(raw: bytes) -> str:
    """Such as `cp1251 for 'память', gbk for ...`, from lines that are not ASCII."""
    readings: dict[str, str] = {}
    for page in _PAGES:
        with suppress(UnicodeError):
            readings.setdefault(raw.decode(page), page)
    ranked = sorted(readings, key=lambda text: _oddness(text, readings[text]))[:_MOST]
    return ", ".join(f"{readings[text]} for {quoted(_sample(text))}" for text in ranked)


def _sample(text: str) -> str:
    cells = dict.fromkeys(cell.strip() for cell in re.split(r'[,;|"\t\n]', text) if not cell.isascii())
    return " ".join(list(cells)[:2])[:24]


def _oddness(text: str, page: str) -> float:
    """The share of the characters beyond ASCII that no word would have where they stand."""
    places = [at for at, character in enumerate(text) if not character.isascii()]
    odd = 0
    for at in places:
        before, character = text[max(at - 2, 0) : at].rjust(2), text[at]
        if page in _EVERYDAY:
            odd += not re.fullmatch(_EVERYDAY[page], character.encode(page, "replace"), re.DOTALL)
        elif unicodedata.category(character)[0] not in "LM":
            odd += character not in "°€²³–’«»№"
        elif unicodedata.name(character, "").startswith("LATIN"):
            odd += not any(map(str.isascii, before)) or (character.isupper() and before[1].islower())
        else:
            is_latin = any(near.isascii() and near.isalpha() for near in before[1] + text[at + 1 : at + 2])
            odd += is_latin or (character.isupper() and before[1].isalpha())
    return odd / max(len(places), 1)
