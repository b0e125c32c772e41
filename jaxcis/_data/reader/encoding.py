"""From bytes to text. Digits are alike in every code page, so a wrong guess spoils only words."""

import codecs
import re

_MARKS = (  # UTF-32 comes first because its mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A header is too short for statistics of letters, but it tends to hold a word for date or time.
_TELLING_WORDS = {
    "cp1251": "дата|время|год|месяц|период",
    "cp932": r"日付|日時|時間|時刻|年月|\d年",
    "gb18030": r"日期|时间|年份|月份|\d年",
    "cp949": r"날짜|일자|일시|시간|연도|\d년",
    "cp950": r"日期|時間|年份|月份|\d年",
    "cp1253": "ημερομηνία|χρόνος|έτος",
}


def decode(raw: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the name of the code page if it had to be guessed."""
    name = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    for start, wide in ((1, "utf-16-le"), (0, "utf-16-be")):
        if name is None and raw[start:400:2].count(0) > len(raw[:400]) / 3:
            name = wide
    try:
        return raw.decode(name or "utf-8"), None
    except LookupError:
        raise ValueError(
            f"Unknown encoding {name!r}. --encoding takes a name like cp1252."
        ) from None
    except UnicodeError as error:
        if name:
            remedy = "Change --encoding, or leave it out." if encoding else "Save it as UTF-8."
            raise ValueError(f"The file is not {name} ({error}). {remedy}") from None
    guess = _guess_code_page(raw[:20_000])
    if guess != "cp1252":
        return raw.decode(guess, errors="backslashreplace"), guess
    # Byte by byte, so that one stray letter does not garble a file that is otherwise UTF-8.
    strays = {0xDC00 + b: bytes([b]).decode("cp1252", "backslashreplace") for b in range(128, 256)}
    return raw.decode(errors="surrogateescape").translate(strays), guess


def _guess_code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    words = [
        word
        for word in re.findall(rb"[A-Za-z\x80-\xff]+", raw)
        if "\ufffd" in word.decode(errors="replace")
    ]
    # In Western words, accented letters come singly or in pairs among plain ones.
    foreign = [word for word in words if re.search(rb"[\x80-\xff]{3}|^([\x81-\x9f].){2}", word)]
    for page, pattern in _TELLING_WORDS.items():
        text = raw.decode(page, errors="replace")
        if re.search(pattern, text, re.IGNORECASE) and "\ufffd" not in text[:-1]:
            return page
    if not foreign:
        return "cp1252"
    russian = (word.decode("cp1251", errors="replace") for word in foreign)
    if all(re.fullmatch("[А-ЯЁ]?[а-яё]+", word) for word in russian):
        best = from_bytes(b" ".join(foreign), cp_isolation=["cp1251", "cp1253"]).best()
        return best.encoding if best else "cp1251"
    best = from_bytes(b" ".join(foreign), cp_isolation=[*_TELLING_WORDS, "cp1252"]).best()
    return best.encoding if best else "cp1252"
