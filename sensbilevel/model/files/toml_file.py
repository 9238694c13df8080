"""Model files written in TOML. They are data: reading one runs no code."""

import math
import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import casadi as ca

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.arrays import operands
from sensbilevel.model.builder import Follower, ForAll, Level, Model, _Declarer
from sensbilevel.model.comparisons import Constraint
from sensbilevel.model.declared import DISCRETE_KEYS, VARIABLE_KEYS, unknown_variable_key
from sensbilevel.model.files.expressions import Reader
from sensbilevel.model.files.text import encoding_note
from sensbilevel.model.files.tokens import is_name, plain
from sensbilevel.model.files.toml_syntax import read_tables
from sensbilevel.model.problem import Problem

FORMAT = 1
MAX_VARIABLES = 250_000  # entries, over both levels and every for_all

_TEXTS = ("name", "description", "source")
_TABLES = ("parameters", "definitions", "leader", "follower", "followers", "for_all", "reference")
_FILE_KEYS = ("format", *_TEXTS, "aliases", *_TABLES)
_LEVEL_KEYS = ("variables", "minimize", "maximize", "subject_to")
_LEADER_KEYS = (*_LEVEL_KEYS, "least_squares", "sigma")
_FOLLOWER_KEYS = (*_LEVEL_KEYS, "variational_inequality")
_FOR_ALL_KEYS = ("variables", "subject_to", "recourse", "require")
_KEYS_BY_HEADING = {"[leader]": _LEADER_KEYS, "[follower]": _FOLLOWER_KEYS, "[for_all.NAME]": _FOR_ALL_KEYS}
_MODEL_KEYS = {key for keys in _KEYS_BY_HEADING.values() for key in keys} - {"sigma"}  # That may well be a variable.
_GOALS = ("minimize", "maximize", "least_squares", "variational_inequality")
_NAMED_TABLES = ("followers.", "for_all.")  # Their variables can be written with the table's name in front.
_BRITISH = {"minimise": "minimize", "maximise": "maximize"}
# Words that are far from the right key in spelling but not in meaning.
_MEANT = {"constraints": "subject_to", "constraint": "subject_to", "st": "subject_to", "objective": "minimize"}
_MEANT |= {"min": "minimize", "max": "maximize", "vars": "variables", "upper": "leader", "lower": "follower"}
_MEANT |= {"params": "parameters", "constants": "parameters", "operator": "variational_inequality", "title": "name"}
_MEANT |= {"set": "subject_to", "requirements": "require", "controls": "recourse", "states": "recourse"}
_MEANT |= {"robust": "for_all", "uncertainty": "for_all", "residuals": "least_squares", "fit": "least_squares"}


def read_toml(path: Path) -> Problem:
    """The problem in a .toml model file."""
    tables = read_tables(path)
    try:
        return _ModelFile(tables, path.stem).model.build()
    except ModelError as error:
        raise ModelError(f"{path}: {error}{encoding_note(path)}") from None


class _ModelFile:
    """Fills `model` from a file's tables."""

    def __init__(self, tables: dict[str, Any], stem: str) -> None:
        _check_format(tables.get("format", FORMAT))
        tables = _keyed(tables, "", _FILE_KEYS)
        _check_about(tables)
        self.model = Model(tables.get("name", stem))
        self._reader = Reader()
        levels = list(self._levels(tables))
        for_alls = list(self._for_alls(tables))
        groups = [(level, f"{key}.variables", table.get("variables", {})) for level, key, table in (*levels, *for_alls)]
        groups += [(one._operator, f"{key}.recourse", table.get("recourse", {})) for one, key, table in for_alls]
        variables = [
            (declarer, f"{key}.{name}", name, fields)
            for declarer, key, declared in groups
            for name, fields in _variables(declared, key, isinstance(declarer, Follower))
        ]
        _check_sizes(variables)
        definitions = _table(tables.get("definitions", {}), "definitions")

        too_early = "cannot be used here: bounds and starts hold only numbers and parameters. Use subject_to."
        self._reader.withheld = {plain(name): too_early for name in (*definitions, *(v[2] for v in variables))}
        constants = Reader()
        for name, value in _table(tables.get("parameters", {}), "parameters").items():
            with _at(f"parameters.{name}"):
                symbol = self.model.parameter(_name(name), _constant(value, constants))
                self._reader.define(_name(name), operands.plain(symbol))
        self._define_variables(variables)

        # A follower's constraint may use definitions, and a definition that constraint's price.
        self._named: dict[str, list[Constraint]] = {}
        self._reader.withheld = dict.fromkeys(map(plain, definitions), "is not defined yet. Move its definition up.")
        with_prices = self._define(definitions)
        self._reader.withheld |= dict.fromkeys(
            map(plain, with_prices), "holds a shadow price, which only the leader can use."
        )
        for level, key, table in levels[1:]:
            self._fill(level, key, table)
        for for_all, key, table in for_alls:
            self._fill_for_all(for_all, key, table)
        self._reader.owner = ""
        self._reader.price = self._price
        self._reader.withheld = dict.fromkeys(map(plain, definitions), "is not defined yet. Move its definition up.")
        self._define(with_prices, defer=False)
        self._fill(*levels[0])

    def _define_variables(self, variables: Sequence[tuple[_Declarer, str, str, dict[str, Any]]]) -> None:
        """`north.q` names a variable of the follower or for_all `north`. Where several have a q, that alone does."""
        symbols = [
            (level, key, *one)
            for level, key, name, fields in variables
            for one in self._declare(level, key, name, fields)
        ]
        uses = Counter(plain(name) for _, _, name, _ in symbols)
        for level, key, name, symbol in symbols:
            with _at(key):
                if owned := key.startswith(_NAMED_TABLES):
                    self._reader.define(f"{level._player.name}.{name}", symbol)
                if not owned or uses[plain(name)] == 1:
                    self._reader.define(name, symbol)

    def _define(self, definitions: Mapping[str, Any], defer: bool = True) -> dict[str, Any]:
        """Returns those that it has left for later, since they hold a price."""
        later: dict[str, Any] = {}
        for name, text in definitions.items():
            words = re.findall(r"\w+", plain(str(text))) if defer and (later or "shadow_price" in str(text)) else []
            if not {"shadow_price", *map(plain, later)}.isdisjoint(words):
                later[name] = text
                continue
            with _at(f"definitions.{name}"):
                self._reader.define(_name(name), self._expression(text))
        return later

    def _fill(self, level: Level, key: str, table: dict[str, Any]) -> None:
        self._reader.owner = plain(level._player.name) if key.startswith("followers.") else ""
        self._set_goal(level, key, table)
        self._add_constraints(level, f"{key}.subject_to", table.get("subject_to", []))

    def _fill_for_all(self, for_all: ForAll, key: str, table: dict[str, Any]) -> None:
        if not table.get("require"):
            raise ModelError(
                f'{key}: nothing is required. Add require = "..." with what must hold in every case; subject_to only '
                "describes the set of cases."
            )
        self._reader.owner = plain(for_all._player.name)
        self._add_constraints(for_all, f"{key}.subject_to", table.get("subject_to", []))
        self._add_constraints(for_all._operator, f"{key}.require", table["require"])

    def _price(self, name: str) -> ca.SX:
        if len(found := self._named.get(name, [])) > 1:
            owned = [one for one in self._named if one.endswith(f".{name}")]
            raise ModelError(f"several followers have a constraint {name!r}. Say whose: {' or '.join(owned)}.")
        if not found:
            hint = suggestion(name, self._named) or 'Name it, as in subject_to.balance = "sum(y) == 100".'
            raise ModelError(f"no constraint of a follower is named {name[:80]!r}. {hint}")
        return operands.plain(found[0].shadow_price)

    def _levels(self, tables: dict[str, Any]) -> Iterator[tuple[Level, str, dict[str, Any]]]:
        if "leader" not in tables:
            raise ModelError("there is no [leader] table. Add one with the leader's variables and objective.")
        follower_forms = sum(key in tables for key in ("follower", "followers"))
        if follower_forms > 1 or not (follower_forms or tables.get("for_all")):
            raise ModelError(
                "give either one [follower] table, or a [followers.NAME] table for each of several. Only a model with "
                "a [for_all.NAME] table needs no follower."
            )
        yield self.model.leader, "leader", _keyed(tables["leader"], "leader", _LEADER_KEYS)
        if "follower" in tables:
            if isinstance(tables["follower"], list):
                raise ModelError("follower: for several followers, give each a table of its own, [followers.NAME].")
            yield self.model.follower, "follower", _keyed(tables["follower"], "follower", _FOLLOWER_KEYS)
        for name, table in _table(tables.get("followers", {}), "followers").items():
            if name in _FOLLOWER_KEYS:
                raise ModelError(
                    "followers: write [follower] for one follower, or [followers.NAME] for each of several."
                )
            key = f"followers.{name}"
            yield self.model.add_follower(name), key, _keyed(table, key, _FOLLOWER_KEYS)

    def _for_alls(self, tables: dict[str, Any]) -> Iterator[tuple[ForAll, str, dict[str, Any]]]:
        named = tables.get("for_all", {})
        if not isinstance(named, dict) or any(_spelt(name) in _FOR_ALL_KEYS for name in named):
            raise ModelError("for_all: give each a table with a name of its own, as in [for_all.upsets].")
        for name, written in named.items():
            key = f"for_all.{name}"
            table = _keyed(written, key, _FOR_ALL_KEYS)
            if not table.get("variables"):
                raise ModelError(f"{key}: nothing varies. Add a line such as variables.u = {{ lower = 0, upper = 1 }}.")
            with _at(key):
                for_all = self.model.for_all(name)
            yield for_all, key, table

    def _declare(self, level: _Declarer, key: str, name: str, fields: dict[str, Any]) -> Iterator[tuple[str, ca.SX]]:
        for field in ("lower", "upper", "start"):
            if field in fields:
                with _at(f"{key}.{field}"):
                    fields[field] = self._datum(fields[field])
        test_name = fields.pop("test_point", None)
        with _at(key):
            symbol = operands.plain(level.variable(_name(name), **fields))
            yield name, symbol
            if test_name is not None and isinstance(level, Follower):
                yield _name(test_name), operands.plain(level.test_point(symbol, test_name))

    def _datum(self, value: Any) -> Any:
        """A bound or a start: a number, an expression of the parameters, or a list of these."""
        if isinstance(value, list):
            return [list(map(self._entry, one)) if isinstance(one, list) else self._entry(one) for one in value]
        if not isinstance(value, str):
            return value
        if plain(value).strip().lower().lstrip("+-") in ("inf", "infinity"):
            return float("-inf" if "-" in plain(value) else "inf")
        expression = self._reader.expression(value)
        return ca.DM(expression).full().squeeze().tolist() if expression.is_constant() else expression

    def _entry(self, value: Any) -> Any:
        entry = self._datum(value)
        if isinstance(entry, list) or (isinstance(entry, ca.SX) and not entry.is_scalar()):
            raise ModelError(f"each entry of the list must be one number, but {reprlib.repr(value)} is several.")
        return entry

    def _expression(self, value: Any) -> ca.SX:
        if isinstance(value, list) and value:
            return self._reader.stack([self._expression(entry) for entry in value])
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise ModelError(f'expected an expression in quotes, such as "x^2", not {reprlib.repr(value)}.')
        return self._reader.expression(str(value))

    def _set_goal(self, level: Level, key: str, table: dict[str, Any]) -> None:
        goals = [goal for goal in _GOALS if goal in table]
        if not goals:
            raise ModelError(f'{key}: the objective is missing. Add minimize = "..." or maximize = "...".')
        if len(goals) > 1:
            raise ModelError(f"{key}: both {goals[0]} and {goals[1]} are given, but a level has one objective.")
        if goals == ["least_squares"]:
            self._set_fit(level, key, table)
            return
        if "sigma" in table:
            raise ModelError(f"{key}: sigma belongs to least_squares. Put a constant of that name under [parameters].")
        with _at(f"{key}.{goals[0]}"):
            getattr(level, goals[0])(self._expression(table[goals[0]]))

    def _set_fit(self, level: Level, key: str, table: dict[str, Any]) -> None:
        """The items of a list stay apart, so that each can have a sigma of its own."""
        sigma = table.get("sigma")
        with _at(f"{key}.sigma"):
            sigma = list(map(self._datum, sigma)) if isinstance(sigma, list) else self._datum(sigma)
        written = table["least_squares"]
        with _at(f"{key}.least_squares"):
            residuals = list(map(self._expression, written)) if isinstance(written, list) else self._expression(written)
            level.least_squares(residuals, sigma)

    def _add_constraints(self, level: _Declarer, key: str, constraints: Any) -> None:
        if isinstance(constraints, dict):
            listed = [(f"{key}.{name}", name, text) for name, text in constraints.items()]
        elif isinstance(constraints, list):
            listed = [(f"{key}[{position}]", None, text) for position, text in enumerate(constraints)]
        else:
            listed = [(key, None, constraints)]
        for place, name, text in listed:
            with _at(place):
                if not isinstance(text, str):
                    raise ModelError(f'expected a comparison in quotes, such as "y <= x", not {reprlib.repr(text)}.')
                rows = self._reader.constraint(text)
                constraint = level._add_rows(rows, name, rows[0].shape if len(rows) == 1 else ())
            if name is not None and isinstance(level, Follower):
                for alias in (name, *[f"{self._reader.owner}.{name}"] * bool(self._reader.owner)):
                    self._named.setdefault(plain(alias), []).append(constraint)


@contextmanager
def _at(key: str) -> Iterator[None]:
    """Put the key in front of any fault."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{key[:200]}: {error}") from None


def _table(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{key}: expected a table, [{key}], not {reprlib.repr(value)}.")
    return value


def _spelt(word: str) -> str:
    word = word.strip().lower().replace("-", "_").replace(" ", "_")
    return _BRITISH.get(word, word)


def _keyed(value: Any, key: str, known: Sequence[str]) -> dict[str, Any]:
    """A table with its keys in their standard spelling. Unknown ones are refused."""
    table = {}
    place = f"{key}: " if key else ""
    for written, entry in _table(value, key).items():
        word = _spelt(written)
        if word in table:
            raise ModelError(f"{place}{word} is given twice, in two spellings. Keep one.")
        if word not in known:
            raise ModelError(place + _unknown_key(written[:80], known))
        table[word] = entry
    return table


def _unknown_key(written: str, known: Sequence[str]) -> str:
    word = _spelt(written)
    if "start" in known or word in DISCRETE_KEYS:
        return unknown_variable_key(written, known)
    if word in _FILE_KEYS:
        return f"{written!r} belongs at the top of the file, above the first [table], or in a table of its own."
    if headings := [heading for heading, keys in _KEYS_BY_HEADING.items() if word in keys]:
        return f"{written!r} belongs under {' or '.join(headings)}."
    return f"unknown key {written!r}. {suggestion(_MEANT.get(word, word), known)}"


def _check_format(number: Any) -> None:
    if isinstance(number, bool) or not isinstance(number, int) or number < 1:
        raise ModelError(f"format: expected the whole number {FORMAT}, not {reprlib.repr(number)}.")
    if number > FORMAT:
        raise ModelError(f"the file has format {number}, but this version reads format {FORMAT}. Upgrade sensbilevel.")


def _check_about(tables: Mapping[str, Any]) -> None:
    for key in _TEXTS:
        if not isinstance(tables.get(key, ""), str):
            raise ModelError(f"{key}: expected text in quotes, not {reprlib.repr(tables[key])}.")
    aliases = tables.get("aliases", [])
    if not isinstance(aliases, str | list) or not all(isinstance(alias, str) for alias in aliases):
        raise ModelError(f"aliases: expected a list of names in quotes, not {reprlib.repr(aliases)}.")
    # [reference] holds the author's own notes, but a line of the model that slipped below it must not be lost there.
    for written in _table(tables.get("reference", {}), "reference"):
        if _spelt(written) in _FOLLOWER_KEYS or (_spelt(written) in _FOR_ALL_KEYS and "for_all" in tables):
            raise ModelError(f"reference: {_unknown_key(written, ())} Move it above [reference].")


def _variables(value: Any, key: str, takes_test_point: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        yield from ((name, {}) for name in value)
        return
    if not isinstance(value, dict):
        raise ModelError(f"{key}: expected a table such as {{ x = {{ lower = 0 }} }}, not {reprlib.repr(value)}.")
    for name, fields in value.items():
        if not isinstance(fields, dict):
            if _spelt(name) in _MODEL_KEYS:
                raise ModelError(f"{key}: {name!r} is not a variable. Move its line above the [{key}] heading.")
            raise ModelError(f"{key}.{name}: expected {{}} or a table such as {{ lower = 0, upper = 8, start = 1 }}.")
        yield (
            name,
            _keyed(fields, f"{key}.{name}", (*VARIABLE_KEYS, "test_point") if takes_test_point else VARIABLE_KEYS),
        )


def _check_sizes(variables: Sequence[tuple[_Declarer, str, str, dict[str, Any]]]) -> None:
    """Refuse too many variables before any is made."""
    total = 0
    for _, key, _, fields in variables:
        size = fields.get("size")
        names = fields.get("names")
        sizes = [
            int(one) if isinstance(one, float) and one.is_integer() else one
            for one in (size if isinstance(size, list) else [size])
        ]
        if size is not None:
            fields["size"] = sizes if isinstance(size, list) else sizes[0]
        named = [len(one) for one in names if isinstance(one, list)] or [len(names)] if isinstance(names, list) else []
        total += max(math.prod(max(one, 1) for one in counts[:2] if isinstance(one, int)) for counts in (sizes, named))
        if total > MAX_VARIABLES:
            raise ModelError(
                f"{key}: the sizes add up to more than the limit of {MAX_VARIABLES:,} variables. "
                "Build a model of that size in Python."
            )


def _name(name: Any) -> str:
    if not isinstance(name, str) or not is_name(name):
        raise ModelError(f"{reprlib.repr(name)} cannot be a name: use letters, digits and _, and begin with a letter.")
    return unicodedata.normalize("NFC", name)


def _constant(value: Any, reader: Reader) -> Any:
    """A parameter's value, in which text such as "1/3" stands for its number."""
    if isinstance(value, list):
        return [_constant(entry, reader) for entry in value]
    if not isinstance(value, str):
        return value
    try:
        return ca.DM(reader.expression(value)).full().squeeze().tolist()
    except ModelError as error:
        raise ModelError(
            f"{error} A parameter is a number; a formula of other names goes under [definitions]."
        ) from None
