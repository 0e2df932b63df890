"""The report as one HTML page, which loads nothing and runs nothing."""

from collections.abc import Sequence
from importlib import resources

from samplemodel.core.text import printable
from samplemodel.report.document import Section


def render(subtitle: str, sections: Sequence[Section], title: str = "Multilevel model report") -> str:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return template.render(title=title, subtitle=subtitle, sections=sections)
