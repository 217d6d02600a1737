"""One self-contained HTML page about a model."""

import os
from importlib import resources
from pathlib import Path, PureWindowsPath

from vid2dae._version import __version__
from vid2dae.errors import InputError
from vid2dae.expr.notation import one_line
from vid2dae.model import Model
from vid2dae.outputs import atomic
from vid2dae.report.findings import VERDICTS, findings
from vid2dae.report.mathml import MathMl

# Past this many rows under one label, the rest fold away.
MOST_OPEN_ROWS = 12


def write_report(model: Model, path: str | os.PathLike[str]) -> None:
    """Write an HTML page to `path` with the `model`'s equations, plots and warnings. It works offline.

    A model loaded from its file has no data, so its page lacks the plots that need them.
    """
    page = render(model)
    try:
        with atomic(Path(path)) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from error


def render(model: Model) -> str:
    from jinja2 import Environment, StrictUndefined

    from vid2dae.report.pictures import pictures

    source = resources.files("vid2dae.report").joinpath("page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    inputs = _listed(model.provenance.get("inputs"))
    names = [PureWindowsPath(name).name for name in inputs if _is_file(name)]  # at either kind of slash
    return template.from_string(source).render(
        model=model,
        title=", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
        or "Discovered model",
        verdict=VERDICTS[model.status],
        findings=findings(model, MathMl(model.variables, model.labels)),
        most_open=MOST_OPEN_ROWS,
        pictures=pictures(model),
        read=_listed(model.provenance.get("read")),
        version=model.provenance.get("version", __version__),
        command=model.provenance.get("command") or _python_call(inputs, model.provenance.get("options")),
    )


def _listed(value: object) -> list[str]:
    return [one_line(str(item)) for item in value] if isinstance(value, list | tuple) else []


def _is_file(name: str) -> bool:
    """Data from memory go by names such as <DataFrame>."""
    return not (name.startswith("<") and name.endswith(">"))


def _python_call(inputs: list[str], options: object) -> str:
    """The call that gives this model again; `data` stands for what was not a file."""
    if not inputs:
        return ""
    sources = [repr(name) if _is_file(name) else "data" for name in inputs]
    data = sources[0] if len(sources) == 1 else f"[{', '.join(sources)}]"
    keywords = [f"{key}={value!r}" for key, value in options.items()] if isinstance(options, dict) else []
    function = "fit" if isinstance(options, dict) and "model" in options else "discover"
    return f"vid2dae.{function}({', '.join([data, *keywords])})"
