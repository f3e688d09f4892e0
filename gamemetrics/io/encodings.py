"""Which encoding a file has. Code pages cannot be told apart for certain, so a doubtful one must be named."""

import codecs
import re

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages look like when read as Windows-1252: a run of accents, a sign or a capital
# inside a word, a caron, or the two bytes of a UTF-8 letter.
_GARBLED = re.compile(r"[À-ÿ]{4}|[a-z][„”†‡ˆ‰‹›™ƒ¡-¬¯-³µ¶¸-¿×÷ŠŽŸÀ-Þ][a-z]|[ŠŽŸšž]|[ÂÃ][\xa0-¿]")
_EAST_ASIAN = ("gbk", "cp950", "cp932", "cp949", "euc_jp")
# In those code pages a character is a high byte and then another, or one from "@" on.
_TOKEN = re.compile(r"(?<![@-~])[@-~]*[^\0-\x7f][^\0-?]*")
_LETTERS = r"(?:[A-Za-z]|(?:[ß-öø-ÿœ]{1,3}|[À-ÖØ-ÞŒ](?:[ß-öø-ÿ](?=[a-zß-ÿ]))?|Ç[ÃÕ]|ÄÄ|ÖÖ|ÉÉ|[ÖÜ]ß)(?![À-ÿ]))"
_SIGNS = r"[@\[-`{-~]"
_WORD = rf"(?=.*[A-Za-z])(?=.{{2}})(?![À-ÞŒ].$){_LETTERS}+(?:(?:[‘’´–—…\xa0\xad]|{_SIGNS}+){_LETTERS}+)*"
_WESTERN = re.compile(
    rf"{_SIGNS}*(?:.|°[CF]|[€£]?[–—][€£]?|[A-Za-z]+[€£°ºª²³™®©]|Ça|[ÄÅÉÖ][lnrt]|[«à]\xa0|\xa0»|"
    rf"(?:[„“‘«»¿¡]\xa0?)?{_WORD}{_SIGNS}*[“”’«»…\xa0]*)"
)
# A few Chinese characters are also valid UTF-8, for letters that never make a word by themselves.
_STRAY = "\u0100-\u036f\u0460-\u052f\u0700-\u07ff"
_NOT_STRAY = re.compile(rf"[^\0-\x7f{_STRAY}]|[A-Za-z][{_STRAY}]|[{_STRAY}][A-Za-z]")


def marked(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def unmarked_utf16(content: bytes) -> str | None:
    """UTF-16 shows in the zeros of every other byte."""
    start = content[:2000]
    for name, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def doubt_utf8(content: bytes, text: str) -> tuple[int, str] | None:
    """The line and the reason, if text that is valid UTF-8 is more likely Chinese."""
    odd = "\n".join(line for line in text.split("\n") if not line.isascii())
    if _NOT_STRAY.search(odd) or not (match := re.search(f"[{_STRAY}]+", text)) or not _decodes(content, "gb2312"):
        return None
    chinese = match[0].encode().decode("gbk")
    problem = f"this reads {match[0]!r} with encoding='utf-8' and {chinese!r} with encoding='gbk'. Pass the right one."
    return text.count("\n", 0, match.start()) + 1, problem


def doubt_windows_1252(content: bytes, text: str) -> tuple[int, str] | None:
    """The line and the reason, unless ``text``, the content read as Windows-1252, is made of Western words."""
    rivals = [name for name in _EAST_ASIAN if _decodes(content, name)]
    for number, line in enumerate(text.split("\n"), 1):
        if line.isascii():
            continue
        match = re.search("\ufffd", line) or _GARBLED.search(line)
        if rivals and not match:
            match = next((token for token in _TOKEN.finditer(line) if not _WESTERN.fullmatch(token[0])), None)
        if match:
            shown = line[max(match.start() - 8, 0) : match.end() + 8].strip()
            hint = _candidates(content, rivals)
            return number, f"the file is not UTF-8, and as Windows-1252 it reads {shown!r}. Pass its encoding={hint}."
    return None


def _candidates(content: bytes, rivals: list[str]) -> str:
    """Encodings to try, each with a word as it would read, since short answers defeat any detector."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z ]{0,40}[\x80-\xff][^\t,;\r\n]{0,80}", content[:5_000_000]) or [b""]
    guess = from_bytes(b" ".join(words)).best()
    names = dict.fromkeys([*rivals, *([guess.encoding] if guess else []), "cp1252"])
    return ": " + ", ".join(f"{name!r} gives {words[0].decode(name, 'replace')[:12]!r}" for name in names)
