"""Puts tables and figures together as report.md, report.html and tables.tex."""

import base64
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jinja2

from pfl_sim.errors import printable, warn
from pfl_sim.experiment.folder import RECORDS
from pfl_sim.experiment.results import Results
from pfl_sim.files.text import replacing, write_text
from pfl_sim.registry import PluginAbsent
from pfl_sim.report import markup
from pfl_sim.report.figures.style import own_style, render, shared_colours


@dataclass(frozen=True)
class Section:
    """One results folder."""

    name: str
    cautions: list[str]
    findings: str
    provenance: str
    tables: list[markup.Table]
    results: Results


class _Shown(NamedTuple):
    """A figure as the templates take it."""

    path: str  # without its ending
    title: str
    caption: str
    png: str  # in base 64


def build_section(results: Results, name: str) -> Section:
    findings, tables = "No run has finished.", []
    if results.started_cases:
        with results.manifest.stand_ins():
            findings = results.problem.tables.findings(results)
            tables = [table for table in results.problem.tables.all_tables(results) if table.rows]
    if "±" in findings:
        findings += " Each ± is a standard error."
    return Section(name, _cautions(results), findings, _provenance(results), tables, results)


def build_overviews(sections: list[Section]) -> list[markup.Table]:
    """The tables that compare folders, with which a report begins."""
    tables = []
    for problem in dict.fromkeys(section.results.problem for section in sections):
        folders = {section.name: section.results for section in sections if section.results.problem == problem}
        if hasattr(problem.tables, "overview") and (table := problem.tables.overview(folders)):
            tables.append(table)
    return tables


def _cautions(results: Results) -> list[str]:
    cautions = []
    if len(results.runs) < results.planned:
        cautions.append(
            f"UNFINISHED: {len(results.runs)} of {results.planned} runs are done. The command that started "
            "them goes on from there."
        )
    if results.damaged:
        cautions.append(
            f"DAMAGED: {len(results.damaged)} of the lines of {RECORDS} cannot be right, and are left out. "
            f"The first is line {results.damaged[0]}."
        )
    return cautions


def _provenance(results: Results) -> str:
    manifest = results.manifest
    machines = "; ".join(
        f"{used['processor']} with "
        + ", ".join(f"{package} {version}" for package, version in used["packages"].items())
        for used in manifest.environments
    )
    seeds = ", ".join(dict.fromkeys(str(case.seed) for case in results.cases))
    provenance = f"pflsim {manifest.version}, seed {seeds}" + (f", on {machines}." if machines else ".")
    for plugin in manifest.plugins:
        provenance += f" The {plugin.role} {plugin.name} is from the plugin {plugin.source} ({plugin.digest})."
    return printable(provenance)


def section_text(section: Section) -> str:
    """For a terminal."""
    findings = textwrap.fill(printable(section.findings), 100, break_on_hyphens=False)
    tables = map(markup.to_text, section.tables)
    return "\n\n".join([f"== {section.name} ==", *section.cautions, findings, *tables, section.provenance])


@own_style()
def write_report(sections: list[Section], out: Path, left_out: Sequence[str] = ()) -> None:
    """`left_out` says what is wrong with each folder that has no section."""
    prefixes = _file_prefixes(sections)
    with shared_colours([case for section in sections for case in section.results.cases]):
        pages = [(each, _write_figures(each, prefix, out)) for each, prefix in zip(sections, prefixes, strict=True)]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pfl_sim.report"),
        autoescape=jinja2.select_autoescape(["html.j2"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters.update(md=markup.markdown, tex=markup.latex)
    content = {"overviews": build_overviews(sections), "pages": pages, "left_out": left_out}
    for name in ("report.md", "report.html", "tables.tex"):
        write_text(out / name, templates.get_template(f"{name}.j2").render(content))


def _file_prefixes(sections: list[Section]) -> list[str]:
    if len(sections) == 1:
        return [""]
    names = [re.sub(r"[^a-z0-9]+", "-", section.name.lower()).strip("-")[:80] for section in sections]
    return [f"{name}-" if names.count(name) == 1 else f"{name}.{number}-" for number, name in enumerate(names)]


def _write_figures(section: Section, prefix: str, out: Path) -> list[_Shown]:
    figures = []
    for name, draw in section.results.problem.figures.items() if section.results.started_cases else ():
        try:
            with section.results.manifest.stand_ins():
                chart = draw(section.results)
            if chart is None:
                continue
            images = {kind: render(chart.figure, kind) for kind in ("png", "pdf")}
        except PluginAbsent:
            continue  # it would have to compute with the user's code
        except (ArithmeticError, ValueError) as error:
            warn(f"{section.results.folder}: the figure {name} cannot be drawn from these numbers ({error})")
            continue
        for kind, image in images.items():
            with replacing(out / "figures" / f"{prefix}{name}.{kind}") as temporary:
                temporary.write_bytes(image)
        png = base64.b64encode(images["png"]).decode()
        figures.append(_Shown(f"figures/{prefix}{name}", chart.title, chart.caption, png))
    return figures
