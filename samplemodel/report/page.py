"""The report as one HTML page, which loads nothing, and runs no script but its own."""

import base64
import hashlib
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
    template, style, script = (
        resources.files(__package__).joinpath(f"page.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    # The page's policy lets the browser run only a script with this digest.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.from_string(template).render(
        title=title, subtitle=subtitle, sections=sections, style=Markup(style), script=Markup(script), digest=digest
    )
