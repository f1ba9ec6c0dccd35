"""Names the fix for the usual slips in JSON and TOML, whose parsers say only where they stopped.

The line itself is never shown, as it may hold a password.
"""

import re

_STRING = re.compile(r""""(?:[^"\\]|\\.)*+"|'[^']*+'""")
_LONGEST_LINE = 2000
_BOTH = {
    "^```": "remove the lines of ``` that were copied with the text",
    "[=:]\\s*[“„‘]": "replace curly quotes by straight ones",
    "[\xa0\u2000-\u200b\u202f\u3000]": "the line holds a no-break or invisible space; type its spaces again",
    r"[=:]\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"[=:]\s*-?\d+,\d": "write numbers with a decimal point and no thousands separator",
    r"[=:\[,]\s*-?\.\d": "write a 0 before the decimal point",
    r"[=:]\s*-?[\d.]+\s*([%€£]|k?Wh?\b)": "write the number without its unit",
}
_FIXES = {
    "JSON": _BOTH | {r"//|/\*|#": "JSON has no comments; remove it", "''": "put text in double quotes"},
    "TOML": _BOTH
    | {
        r"^\s*\{\s*name\s*=": "a home's line belongs inside homes = [ ... ], before its closing bracket",
        r"=\s*\d{1,4}[./]\d\d?[./]\d": "write dates like 2026-03-01",
        r"\{[^}]*$|,\s*\}": "keep a table in { } on one line, with no comma at its end",
        r"=\s*(?!true\b|false\b)[^\W\d]": "put text in double quotes",
    },
}


def fix_for(error: ValueError, text: str, form: str) -> str | None:
    """`error` is what the parser of `form`, "JSON" or "TOML", said of `text`."""
    place = re.search(r"line (\d+),? column (\d+)", str(error))
    lines = text.split("\n")
    number, column = map(int, place.groups()) if place else (len(lines), len(lines[-1]) + 1)
    line = lines[number - 1]
    if re.search(r"\\escape|\\uXXXX|Unescaped|hex value", str(error)):
        return "write paths with / in place of \\, and any other \\ twice"
    if form == "JSON" and line[column - 1 : column] in ("}", "]"):
        before = "\n".join([*lines[: number - 1], line[: column - 1]])
        if before.rstrip().endswith(","):
            return "remove the comma before the closing bracket"
    if len(line) > _LONGEST_LINE or "trailing comma" in str(error):
        return None
    bare = _STRING.sub(lambda string: 2 * string[0][0], line)
    if form == "TOML":
        bare = bare.partition("#")[0]
    return next((fix for slip, fix in _FIXES[form].items() if re.search(slip, bare)), None)
