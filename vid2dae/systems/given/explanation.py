"""The verdict on a user's law, with the parameters that the data cannot fix or tell apart."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.engine.score import CLOSE
from vid2dae.engine.system import Parameter
from vid2dae.engine.verdict import LOST, Fault, Verdict, judge
from vid2dae.expr.notation import Notation
from vid2dae.expr.tree import Name, Node
from vid2dae.model import Model, parts
from vid2dae.systems import assembly, recording
from vid2dae.systems.assembly import Finding
from vid2dae.systems.given.search import Outcome
from vid2dae.systems.status import concluded

NO_FIT = f"{Fault.NO_FIT.value}; check that the equations have a value on them, or give --guess"
# A parameter is not fixed if its error is over this share of its value, and of half its natural size.
# So a friction that is known to be small counts as fixed, though it cannot be told from zero.
_LOOSE = 0.5
# Two that are not fixed trade off against each other if they are this closely correlated.
_TOGETHER = 0.4
# The error that stands for none at all, along a symmetry, as a multiple of the values.
_UNBOUNDED = 30.0


@dataclass(frozen=True)
class _Shortfall:
    """Parameters that the data do not fix, in a sentence; and the combinations of them that they do."""

    names: tuple[str, ...]
    message: str
    combinations: tuple[parts.Quantity, ...] = ()

    def remark(self, name: str) -> str:
        others = [Notation().symbol(other) for other in self.names if other != name]
        return f"cannot be told from {_listed(others)}" if others else "not fixed by the data"


def explained(outcome: Outcome, build: Callable[[Verdict], Model], named: tuple[str, ...]) -> Model | None:
    """The model that `build` makes of the verdict, with the `named` parameters; None if there is no fit.

    A law that fails is shown all the same, since its residual says what it lacks. Each minimum has errors
    of its own, and one that rivals the best is listed beside it.
    """
    if not outcome.ranking or (verdict := judge(outcome.ranking[:1])).fault is Fault.NO_FIT:
        return None
    shown = replace(verdict, fault=Fault.MISSES, miss=LOST / 2) if verdict.is_hopeless else verdict
    model, finding = build(shown), _released(verdict, outcome, named)
    lacking = [] if verdict.fault is Fault.NO_SIGNAL else list(_shortfalls(finding, outcome))
    rivals = [] if lacking else list(_other_minima(outcome, named))
    reasons = [*_faults(verdict, bool(lacking)), *(each.message for each in lacking)]
    if rivals and (rivals[0].score or 0) < CLOSE:
        reasons.append("quite different values of the parameters fit about as well")
    remarks = {name: each.remark(name) for each in lacking for name in each.names}
    unbounded = set().union(*outcome.symmetries, set(named) - set(finding.fit.system.free))
    found = (
        replace(
            each, stderr=np.inf if each.name in unbounded else each.stderr, remark=remarks.get(each.name, "")
        )
        for each in recording.parameters(finding.fit, finding.verdict.covariance, named)
    )
    own = (text for text in model.warnings if not (shown.fault and shown.reason in text))
    model = replace(
        model,
        status="none" if verdict.fault is Fault.NO_SIGNAL else model.status,
        parameters=tuple(found),
        alternatives=tuple(rivals),
        quantities=(*(figure for each in lacking for figure in each.combinations), *model.quantities),
        warnings=tuple(own),
    )
    return concluded(model, reasons)


def _faults(verdict: Verdict, is_explained: bool) -> Iterator[str]:
    if verdict.fault is Fault.NO_SIGNAL:
        yield "the equations account for the data no better than a constant does"
    elif verdict.fault and not (is_explained and verdict.fault is Fault.VAGUE):
        yield verdict.reason.replace("the best equations", "the equations")
    if not verdict.fit.converged and not is_explained:
        yield "the fit did not settle at a minimum; give first guesses with --guess"


def _released(verdict: Verdict, outcome: Outcome, named: tuple[str, ...]) -> Finding:
    """The finding with no parameter held, and with a covariance that is vast along each symmetry."""
    fit = verdict.fit
    parameters = {**fit.system.parameters, **{name: Parameter(fit[name]) for name in named}}
    free = replace(fit, system=replace(fit.system, parameters=parameters)) if fit.system.settings else fit
    places = [free.system.free.index(name) for name in fit.system.free]
    covariance = np.zeros((len(free.system.free),) * 2)
    covariance[np.ix_(places, places)] = verdict.covariance
    held = [name for name in named if name in fit.system.settings]
    for symmetry in outcome.symmetries or [{name: fit[name]} for name in held]:
        move = _UNBOUNDED * np.array([symmetry.get(name, 0.0) for name in free.system.free])
        covariance += np.outer(move, move)
    ranking = [replace(verdict.ranking[0], fit=free)]
    return Finding(replace(verdict, ranking=ranking, covariance=covariance), np.arange(0), named=named)


def _shortfalls(finding: Finding, outcome: Outcome) -> Iterator[_Shortfall]:
    """Each group of parameters that can change together, or one alone, with no effect that the data show."""
    fit, covariance, sizes = finding.fit, finding.verdict.covariance, outcome.sizes
    for name in (name for name in finding.named if name not in fit.system.free):
        yield _Shortfall((name,), f"{name} has no effect on anything that is measured")
    errors = np.sqrt(np.abs(np.diag(covariance)))
    loose = [
        j
        for j, name in enumerate(fit.system.free)
        if name in finding.named and not errors[j] < _LOOSE * max(abs(fit[name]), sizes.get(name, 0) / 2)
    ]
    linked = np.abs(np.nan_to_num(covariance / np.outer(errors, errors))) > _TOGETHER
    unknown = [name for name in outcome.unmeasured if name not in fit.system.initial]
    starts = f"give the start of {_listed(unknown)} with --initial, or " if unknown else ""
    while loose:
        group = loose[:1]
        for j in group:  # which grows
            group += [k for k in loose if k not in group and linked[j, k]]
        loose = [j for j in loose if j not in group]
        first, *others = names = tuple(fit.system.free[j] for j in sorted(group))
        pairs = [names] if len(names) == 2 else [(other, first) for other in others]
        fixed = tuple(figure for pair in pairs if (figure := _fixed_combination(finding, *pair)))
        only = f", and fix only {_listed([figure.name for figure in fixed])}" if fixed else ""
        message = (
            f"the data cannot tell {_listed(names)} apart{only}" if others else f"the data cannot fix {first}"
        )
        yield _Shortfall(
            names, f"{message}; {starts}write a number for {'one of them' if others else 'it'}", fixed
        )


def _fixed_combination(finding: Finding, first: str, second: str) -> parts.Quantity | None:
    """The product, ratio, sum or difference of a pair, whichever the data fix best."""
    a, b = Name(first), Name(second)
    forms: dict[str, Node] = {"*": a * b, "/": a / b, " + ": a + b, " - ": a - b}
    figures = [finding.quantity(f"{first}{sign}{second}", node) for sign, node in forms.items()]
    sharp = [figure for figure in figures if (figure.stderr or 0) < _LOOSE / 2 * abs(figure.value)]
    return min(sharp, key=lambda figure: (figure.stderr or 0) / abs(figure.value), default=None)


def _other_minima(outcome: Outcome, named: Sequence[str]) -> Iterator[parts.Alternative]:
    fit, hidden = outcome.ranking[0].fit, outcome.unmeasured
    for rival in (rival for rival in outcome.ranking[1:] if rival.behind < 2 * CLOSE):
        values = ", ".join(f"{name} = {rival.fit[name]:.3g}" for name in named)
        advice = (
            f"To settle it, measure {hidden[0]} as well."
            if hidden
            else assembly.where_they_part(fit, rival.fit)
        )
        yield parts.Alternative(assembly.equations(rival.fit), f"That is {values}. {advice}", rival.behind)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
