"""Write api.md from the docstrings of everything public."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import docstring_parser

import ggpfr_pm as gg
from ggpfr_pm.results.joint.whole import JointFit

PAGE = Path(__file__).with_name("api.md")
_HEAD = """# API

This page lists every public name. Any other module or name is internal. `gg` is `ggpfr_pm`, and
[the glossary](glossary.md) defines the terms.
"""
_SECTIONS = {
    "Models": ["fit", "GGPFR", "PSpline", "BSpline", "from_wide"],
    "Results": ["Fit", "Posterior", "Check", "Diagnosis", "Components", "Dropout", "load"],
    "Comparing": ["select", "Selection", "compare_posteriors", "Comparison"],
}
_RESULTS = (
    gg.Fit,
    gg.Posterior,
    gg.Check,
    gg.Diagnosis,
    gg.Components,
    gg.Selection,
    gg.Comparison,
)
# Users receive these, and never construct them.
_RECEIVED = (*_RESULTS, gg.kernels.Pairs, gg.kernels.InputSummary, gg.families.ResponseSummary)


def _signature(thing: Any) -> str:
    if isinstance(thing, property) or thing in _RECEIVED:
        return ""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return ""
    given = inspect.signature(thing).parameters.values()
    bare = [own.replace(annotation=own.empty) for own in given if own.name != "self"]
    return str(inspect.Signature(bare))


def _prose(thing: Any) -> str:
    parsed = docstring_parser.numpydoc.parse(inspect.getdoc(thing))
    items = [f"- `{p.arg_name}` ({p.type_name}): {p.description or ''}" for p in parsed.params]
    items += [f"- Returns {r.type_name}: {r.description or ''}" for r in parsed.many_returns]
    listing = "\n".join(" ".join(item.split()).replace(" (None)", "").rstrip(":") for item in items)
    parts = (parsed.short_description, parsed.long_description, listing)
    prose = re.sub("``", "`", "\n\n".join(part for part in parts if part))
    example = (inspect.getdoc(thing) or "").partition("Examples\n--------\n")[2]
    return f"{prose}\n\n```pycon\n{example}\n```" if example else prose


def _members(owner: Any) -> Iterator[tuple[str, Any]]:
    """A built-in family or kernel has only the methods of its base class."""
    if owner not in (gg.GGPFR, gg.families.Family, gg.kernels.Kernel, *_RESULTS):
        return
    for name, member in inspect.getmembers(owner):
        if not name.startswith("_") and (isinstance(member, property) or callable(member)):
            yield name, member


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    if signature := _signature(thing):
        yield f"`gg.{name}{signature}`"
    yield _prose(thing)
    for own, member in _members(thing):
        if thing is gg.Posterior and getattr(gg.Fit, own, None) is member:
            continue
        yield f"#### `{thing.__name__}.{own}{_signature(member)}`"
        yield _prose(member)
    if thing is gg.Posterior:
        shared = [own for own, member in _members(thing) if getattr(gg.Fit, own, None) is member]
        yield f"As for `Fit`: {', '.join(f'`{own}`' for own in shared)}."


def _of_joint_results() -> Iterator[str]:
    yield "### Several responses"
    yield (
        "The `Fit` or `Posterior` of [several responses, or of a hurdle](responses.md), has these "
        "too. `joint[name]` is one response, or one part of the hurdle. `joint['event']` has "
        "[the methods of an event](dropout.md#a-joint-model-with-an-event)."
    )
    for name, member in inspect.getmembers(JointFit):
        if not name.startswith("_") and not hasattr(gg.Fit, name):
            yield f"#### `joint.{name}{_signature(member)}`"
            yield _prose(member)


def page() -> str:
    sections = {
        title: {name: getattr(gg, name) for name in names} for title, names in _SECTIONS.items()
    }
    for module in ("families", "kernels", "datasets"):
        own = getattr(gg, module)
        sections[module.title()] = {f"{module}.{name}": getattr(own, name) for name in own.__all__}
    listed = {name.partition(".")[0] for section in sections.values() for name in section}
    sections["Others"] = {name: getattr(gg, name) for name in gg.__all__ if name not in listed}
    parts = [_HEAD.rstrip()]
    for title, entries in sections.items():
        parts.append(f"## {title}")
        for name, thing in entries.items():
            parts.extend(_entry(name, thing))
            if thing is gg.Posterior:
                parts.extend(_of_joint_results())
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
