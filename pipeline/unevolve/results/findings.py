"""Warnings and notes, as a code, a template and values. Blinding withholds the values that are secret."""

from collections import defaultdict
from functools import partial
from typing import Any, Self

from unevolve.results.record import Derived, Json, Record, Shown, Withheld, default

Values = dict[str, float | str]


class _Hidden:
    def __format__(self, _: str) -> str:
        return "(blinded)"


class Finding(Record):
    #: "warning" for what is wrong with a result, and "note" for what is merely worth knowing.
    kind: Shown[str]
    code: Shown[str]
    #: For `str.format`. Numbers and users' text belong in the values, and never in here.
    template: Shown[str]
    values: Shown[Values]
    secret: Withheld[Values | None] = None

    def __str__(self) -> str:
        return self.template.format_map(defaultdict[str, object](_Hidden, self.values | (self.secret or {})))


def _finding(kind: str, code: str, template: str, secret: Values | None = None, **values: Any) -> Finding:
    return Finding(kind=kind, code=code, template=template, values=values, secret=secret)


warning, note = partial(_finding, "warning"), partial(_finding, "note")


class Reported(Record):
    """The root of a file. Its JSON has the findings as sentences too, under `warnings` and `notes`."""

    format: Shown[int] = 1
    findings: Derived[list[Finding]] = default([])

    @property
    def warnings(self) -> list[str]:
        return [str(each) for each in self.findings if each.kind == "warning"]

    @property
    def notes(self) -> list[str]:
        return [str(each) for each in self.findings if each.kind == "note"]

    def having(self, *findings: Finding) -> Self:
        return self.replace(findings=[*self.findings, *findings])

    @classmethod
    def from_json(cls, content: Any) -> Self:
        found = super().from_json(content)
        if "findings" in content:
            return found
        # Earlier releases stored sentences alone, of which any part may be secret.
        said = [(kind, text) for kind in ("warning", "note") for text in content.get(f"{kind}s", ())]
        return found.having(*(_finding(kind, "uncoded", "{text}", {"text": text}) for kind, text in said))

    def to_json(self) -> Json:
        return {"format": self.format, "warnings": self.warnings, "notes": self.notes} | super().to_json()
