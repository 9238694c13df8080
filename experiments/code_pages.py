"""How often a short model file in a legacy code page is read correctly, by `load` and by charset-normalizer alone.

Its name is made of phrases from the translations in /usr/share/locale, so the counts depend on what is installed there.
"""

import gettext
import random
import re
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from charset_normalizer import from_bytes

from sensbilevel import ModelError, load

GROUPS = {
    "Western European": {"de": "cp1252", "fr": "cp1252", "es": "cp1252", "sv": "cp1252"},
    "East Asian": {"ja": "cp932", "zh_CN": "gbk", "ko": "cp949", "zh_TW": "cp950"},
    "Cyrillic and Greek": {"ru": "cp1251", "el": "cp1253"},
    "Central European and Turkish": {"pl": "cp1250", "cs": "cp1250", "tr": "cp1254"},
}
CODE_PAGES = sorted({page for group in GROUPS.values() for page in group.values()})
PHRASE_COUNTS = (1, 3, 10)
FILES = 20  # for each language and number of phrases
MODEL = """name = "NAME"
[leader]
variables.x = { lower = 0, upper = 4 }
minimize = "x + y"
[follower]
variables.y = {}
minimize = "(y - 2*x)^2"
"""


def phrases(language, code_page):
    found = set()
    for path in Path("/usr/share/locale", language).glob("LC_MESSAGES/*.mo"):
        with path.open("rb") as file, suppress(ValueError, IndexError):
            found |= set(gettext.GNUTranslations(file)._catalog.values())
    short = [text for text in found if re.fullmatch(r"\w[\w ]{2,28}\w", text) and not text.isascii()]
    return sorted(text for text in short if text.encode(code_page, "replace").decode(code_page) == text)


def is_read(data, name, path):
    path.write_bytes(data)
    try:
        return load(path).name == name
    except ModelError:
        return False


def main(path):
    choose = random.Random(0)
    counts = defaultdict(Counter)
    for group, languages in GROUPS.items():
        for language, code_page in languages.items():
            known = phrases(language, code_page)
            for size in PHRASE_COUNTS * FILES:
                name = ", ".join(choose.sample(known, size))
                text = MODEL.replace("NAME", name)
                data = text.encode(code_page)
                counts[group]["files"] += 1
                counts[group]["load"] += is_read(data, name, path)
                for title, pages in (("library", None), ("library, given the code pages", CODE_PAGES)):
                    counts[group][title] += str(from_bytes(data, cp_isolation=pages).best()) == text
        print(group, dict(counts[group]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "model.toml"))
