"""The examples in the manual's pages, which the tests run and the pictures come from."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

_BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(sh|yaml|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    text: str

    @property
    def file(self) -> Path | None:
        """The file that the reader is to save it as, if its first line is a comment that names one."""
        named = re.match(r"# (\w+\.(?:py|yaml))\n", self.text)
        return Path(named[1]) if named else None

    @property
    def commands(self) -> list[list[str]]:
        lines = self.text.replace("\\\n", "").splitlines() if self.language == "sh" else []
        return [[own for word in shlex.split(line, comments=True) for own in _expanded(word)] for line in lines]


def _expanded(word: str) -> list[str]:
    """A pattern's files, as a shell gives them."""
    return (sorted(map(str, Path().glob(word))) if "*" in word else []) or [word]


def blocks(page: Path) -> list[Block]:
    return [Block(*found) for found in _BLOCK.findall(page.read_text(encoding="utf-8"))]
