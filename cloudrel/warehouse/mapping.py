"""Turns a source's settings into SQL expressions over its table."""

from __future__ import annotations

import re
from collections import Counter

from psycopg2.sql import SQL, Composable, Identifier, Literal

from cloudrel.errors import InputError
from cloudrel.series.resample import LARGEST_VALUE
from cloudrel.settings import SourceSettings
from cloudrel.warehouse.database import Session
from cloudrel.warehouse.queries import query
from cloudrel.warehouse.time_column import TimeColumn, epoch_unit
from cloudrel.wording import suggestion

# Postgres's numbers for its built-in types.
_BOOLEAN, _TIMESTAMPTZ, _NUMERIC = 16, 1184, 1700
_WALL_CLOCK = {1082, 1114}
_NUMBERS = {20, 21, 23, 700, 701, _NUMERIC}
_JSON = {114, 3802}

_MOST_NAMES = 20


class Mapping:
    def __init__(self, session: Session, settings: SourceSettings) -> None:
        self._settings = settings
        self.relation = SQL("{} as source").format(relation_of(session, settings))
        with session.cursor(named_rows=False) as cursor:
            cursor.execute(SQL(query("source.columns")).format(relation=self.relation))
            described = cursor.description
        self._types: dict[str, int] = {column.name: column.type_code for column in described}
        self._names = Counter(column.name for column in described)
        self._taken: set[str] = set()

        columns = settings.columns
        self.time = self._time(session)
        if not (settings.service or columns.service or self._by_default("service")):
            raise InputError("there is no column 'service'; set 'columns.service', or 'service' for the whole source")
        self.service = (
            SQL("{}::text").format(Literal(settings.service))
            if settings.service
            else self._text(columns.service or "service")
        )
        component = columns.component or self._by_default("component")
        self.component = SQL("coalesce({}, '')").format(self._text(component) if component else SQL("null"))
        self.is_wide = False
        prefix = SQL("{} || ").format(Literal(settings.metric_prefix)) if settings.metric_prefix else SQL("")
        self.cells = SQL(", ").join(
            SQL("({}{}, {})").format(prefix, metric, self._number(value))
            for metric, value in self._metrics_and_values()
        )

    @property
    def unused(self) -> list[str]:
        return [name for name in self._types if name not in self._taken]

    @property
    def _columns(self) -> str:
        more = f" and {len(self._types) - _MOST_NAMES:,} more" if len(self._types) > _MOST_NAMES else ""
        return f"the columns are {', '.join(list(self._types)[:_MOST_NAMES])}{more}"

    def _time(self, session: Session) -> TimeColumn:
        timestamps = [name for name, kind in self._types.items() if kind in {_TIMESTAMPTZ, *_WALL_CLOCK}]
        written = self._settings.columns.ts or self._by_default("ts")
        if not written and len(timestamps) != 1:
            raise InputError(f"set 'columns.ts' to the time column; {self._columns}")
        name = self._name(written or timestamps[0])
        column, kind = Identifier("source", name), self._types[name]
        if name in timestamps:
            return TimeColumn(column, zone=self._settings.timezone if kind in _WALL_CLOCK else None)
        if kind not in _NUMBERS:
            raise InputError(f"column {name!r} is neither a timestamp nor a number; cast it in a 'query'")
        typical = SQL(query("source.typical_time")).format(column=column, relation=self.relation)
        return TimeColumn(column, epoch=self._settings.epoch or epoch_unit(session.execute(typical)[0].time))

    def _metrics_and_values(self) -> list[tuple[Composable, str]]:
        columns, wide = self._settings.columns, self._settings.metrics
        if not wide:
            metric, value = columns.metric or self._by_default("metric"), columns.value or self._by_default("value")
            if metric and value:
                return [(self._text(metric), value)]
            if metric or value:
                # Read as a wide table, it would have all its metrics averaged into one.
                lacking = "value" if metric else "metric"
                raise InputError(
                    f"there is no column {lacking!r}; set 'columns.{lacking}' for a long table, or 'metrics' for a wide"
                    " one"
                )
        self.is_wide = True
        numeric = [
            name
            for name in self.unused
            if self._types[name] in {_BOOLEAN, *_NUMBERS} and not re.search(r"(^|_)id$", name, re.IGNORECASE)
        ]
        if not (wide or numeric):
            raise InputError("there is no numeric column; set 'columns.metric' and 'columns.value', or 'metrics'")
        return [
            (SQL("{}::text").format(Literal(self._label(name) or self._name(name))), name) for name in wide or numeric
        ]

    def _by_default(self, name: str) -> str | None:
        """The name, if a column has it that the settings gave no other role."""
        columns = self._settings.columns
        named = {str(written).lower() for role, written in columns if written and role != name}
        return name if name not in named and any(column.lower() == name for column in self._types) else None

    def _name(self, written: str) -> str:
        """The column meant: spelled exactly, in double quotes, or in another letter case."""
        unquoted = written.removeprefix('"').removesuffix('"').replace('""', '"')
        for name in (written, unquoted, *(name for name in self._types if name.lower() == written.lower())):
            if self._names[name] > 1:
                raise InputError(f"two columns are named {name!r}; rename one in the query")
            if name in self._types:
                self._taken.add(name)
                return name
        hint = suggestion(written, self._types) or f"; {self._columns}"
        raise InputError(f"there is no column {written!r}{hint}")

    def _label(self, written: str) -> str:
        return "" if written in self._types else written.partition("->>")[2].strip(" '")

    def _expression(self, written: str) -> Composable:
        if not (label := self._label(written)):
            return Identifier("source", self._name(written))
        name = self._name(written.partition("->>")[0].strip())
        if self._types[name] not in _JSON:
            raise InputError(f"column {name!r} is not json or jsonb, so it has no label {label!r}")
        return SQL("({} ->> {})").format(Identifier("source", name), Literal(label))

    def _text(self, written: str | list[str]) -> Composable:
        if isinstance(written, str):
            return SQL("{}::text").format(self._expression(written))
        return SQL("concat_ws(':', {})").format(SQL(", ").join(map(self._expression, written)))

    def _number(self, written: str) -> Composable:
        """As a float8. One bad value becomes NaN, where a plain cast would fail the whole read."""
        expression = self._expression(written)
        if self._label(written):
            return SQL(query("source.number_from_text")).format(text=expression)
        kind = self._types[self._name(written)]
        if kind == _NUMERIC:
            guarded = SQL("case when abs({0}) >= {1} then 'NaN' else {0}::float8 end")
            return guarded.format(expression, Literal(LARGEST_VALUE))
        if kind not in {_BOOLEAN, *_NUMBERS}:
            raise InputError(f"column {written!r} is not a number; name another, or cast it in a 'query'")
        return SQL("{}::integer::float8" if kind == _BOOLEAN else "{}::float8").format(expression)


def subquery(text: str) -> Composable:
    """In brackets, without a final semicolon. It may end in a comment."""
    return SQL("({}\n)").format(SQL(re.sub(r";[;\s]*(--[^\n']*\s*)*\Z", "", text)))


def relation_of(session: Session, settings: SourceSettings) -> Composable:
    if settings.table is None:
        return subquery(settings.query or "")
    # A name is tried as spelled, and then as SQL reads it: in lower case unless quoted.
    spellings = [settings.table] if '"' in settings.table else [settings.table, settings.table.lower()]
    for spelling in spellings:
        quoted = spelling if '"' in spelling else Identifier(*spelling.split(".")).as_string(session.driver)
        if found := session.run("source.find_table", name=quoted)[0].name:
            return SQL(found)
    known = [row.name for row in session.run("source.tables")]
    raise InputError(f"there is no table or view {settings.table!r}{suggestion(settings.table, known)}")
