"""The one place where a model gets its status."""

from collections.abc import Sequence
from dataclasses import replace

from vid2dae.model import Model


def concluded(model: Model, failures: Sequence[str] = ()) -> Model:
    """The model with these reasons why it is not "ok" as its first warnings. The status never rises.

    It stays "ok" only if there are none, and its equations were tried on data hidden from their fit.
    """
    is_tried = bool(model.dynamics) and model.validation is not None and model.validation.held_out is not None
    status = model.status
    if not (model.dynamics or model.constraints or model.lines or model.quantities):
        status = "none"
    elif status == "ok" and (failures or not is_tried):
        status = "partial"
    return replace(model, status=status, warnings=(*failures, *model.warnings))
