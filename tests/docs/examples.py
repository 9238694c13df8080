"""Run the examples of one page of the docs, and print each stated value that is wrong or that nothing checks.

    python tests/docs/examples.py docs/tutorial.md

The `python` blocks of a page run in order, as one script, in the current folder. So the command above, run from
docs/images with the paths to match, redraws the tutorial's pictures. Output is stated in four ways:

- The comment at the end of a `print(...)` statement holds what it prints.
- So do the comment lines directly below it.
- A `text` block that is the next block after a `python` one holds all that this prints.
- In a `console` block, each `$ sensbilevel ...` is run, and the lines below it hold what it prints.

Words and numbers must agree, in order. Spaces and punctuation are free, and `...` stands for anything. A number with a
decimal point or an exponent must be right to the digits shown, and a whole number to `WHOLE`. A block whose first
line is a file's name in a comment, such as `# market.toml`, is saved under that name for the examples that follow.
"""

import ast
import io
import re
import shlex
import subprocess
import sys
import tokenize
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from pathlib import Path

WHOLE = 1e-4  # Relative. "5" states more than "between 4.5 and 5.5", and less than a solver's last digit.
ANYTHING = "..."
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"\.\.\.|{NUMBER}|-?inf\b|[^\W\d]\w*")
NUMPY_WRAPPER = re.compile(r"\b(?:array|np\.\w+)\(")
FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```\n?", re.DOTALL | re.MULTILINE)


@dataclass
class Block:
    """A fenced block. `line` is the number of its first line of text."""

    language: str
    text: str
    line: int


def blocks(page):
    return [Block(fence[1], fence[2], page.count("\n", 0, fence.start(2)) + 1) for fence in FENCE.finditer(page)]


def same_token(stated, printed):
    if not (re.fullmatch(NUMBER, stated) and re.fullmatch(NUMBER, printed)):
        return stated == printed
    error = abs(float(stated) - float(printed))
    if re.fullmatch(r"-?\d+", stated):
        is_count = re.fullmatch(r"-?\d+", printed)
        return error == 0 if is_count else error <= WHOLE * max(1, abs(float(stated)))
    last_digit = 10.0 ** Decimal(stated).as_tuple().exponent
    return error <= 0.51 * last_digit  # A value halfway between two roundings may be stated as either.


def agree(stated, printed):
    """Whether the stated text holds the words and numbers of the printed one."""
    wanted = TOKEN.findall(NUMPY_WRAPPER.sub("(", stated))
    given = TOKEN.findall(NUMPY_WRAPPER.sub("(", printed))

    @cache
    def rests_agree(i, j):
        while i < len(wanted) and wanted[i] != ANYTHING:
            if j == len(given) or not same_token(wanted[i], given[j]):
                return False
            i += 1
            j += 1
        if i == len(wanted):
            return j == len(given)
        return any(rests_agree(i + 1, after) for after in range(j, len(given) + 1))

    return rests_agree(0, 0)


def compared(line, stated, printed):
    if not agree(stated, printed):
        yield f"line {line} states\n{stated.rstrip()}\nbut this is printed:\n{printed.rstrip()}\n"


def is_print(statement):
    return isinstance(statement, ast.Expr) and ast.unparse(statement).startswith("print(")


def states_a_value(statement, comment):
    """Whether a comment beside a statement that prints nothing reads as that statement's value."""
    if re.fullmatch(rf"(?:{NUMBER}|True|False|None|inf|nan|\"[^\"]*\"|\W)+", comment):
        return True
    return isinstance(statement, ast.Expr) and bool(re.search(r"\d|True|False|\"", comment))


class Script:
    """The Python blocks of a page, which share their names, and what each line has printed."""

    def __init__(self, name):
        self.name = name
        self.printed = defaultdict(str)
        self.names = {"__name__": "__main__", "print": self.record}

    def record(self, *values, sep=" ", end="\n"):
        self.printed[sys._getframe(1).f_lineno] += sep.join(map(str, values)) + end

    def printed_in(self, first, last):
        return "".join(self.printed[line] for line in range(first, last + 1))

    def faults(self, block):
        source = "\n" * (block.line - 1) + block.text  # Tracebacks then give the lines of the page.
        exec(compile(source, self.name, "exec"), self.names)

        tokens = tokenize.generate_tokens(io.StringIO(source).readline)
        comments = [token for token in tokens if token.type == tokenize.COMMENT]
        texts = {comment.start[0]: comment.string[1:].strip() for comment in comments}
        alone = {comment.start[0] for comment in comments if comment.line.lstrip().startswith("#")}
        for statement in ast.walk(ast.parse(source)):
            if not isinstance(statement, ast.Expr | ast.Assign):
                continue
            last = statement.end_lineno
            stated = [texts[last]] if last in texts else []
            if is_print(statement):
                while last + 1 in alone:
                    last += 1
                    stated.append(texts[last])
                if stated:
                    yield from compared(statement.lineno, "\n".join(stated), self.printed_in(statement.lineno, last))
            elif stated and states_a_value(statement, stated[0]):
                yield f"line {last} states {stated[0]!r}, which nothing checks: print it\n"


def session_faults(block):
    for command, stated in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block.text, re.MULTILINE):
        words = shlex.split(command, comments=True)
        if words[0] != "sensbilevel":
            yield f"line {block.line} has a command that nothing runs: {command}\n"
            continue
        done = subprocess.run([sys.executable, "-m", *words], capture_output=True, encoding="utf-8")
        yield from compared(block.line, stated, done.stdout + done.stderr)


def faults(page, name="page"):
    """Run the examples in the text of a page, and yield a message for each fault."""
    script = Script(name)
    previous = None
    for block in blocks(page):
        if file := re.match(r"# ([\w-]+\.(?:toml|py))\n", block.text):
            Path(file[1]).write_text(block.text, encoding="utf-8")
        if block.language == "python":
            yield from script.faults(block)
        elif block.language == "console":
            yield from session_faults(block)
        elif block.language == "text" and previous and previous.language == "python":
            yield from compared(block.line, block.text, script.printed_in(previous.line, block.line))
        previous = block


if __name__ == "__main__":
    path = Path(sys.argv[1])
    sys.exit("\n".join(faults(path.read_text(encoding="utf-8"), str(path))) or None)
