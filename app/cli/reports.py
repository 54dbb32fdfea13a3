"""`stackscore report`: the main figures of a report. The dashboard and --json have them all."""

from typing import Annotated

import typer

from app.cli.remote import remote
from app.cli.terminal import AsJson, print_json, print_table, say, warn
from app.wording import counted
from stackscore_client import Client
from stackscore_client.answers import Document

_METRICS = {
    "auroc": "AUROC",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
    "integrated_calibration_index": "Integrated calibration index",
}


@remote
def report(
    client: Client,
    epoch: Annotated[
        int | None,
        typer.Argument(min=0, metavar="[EPOCH]", help="Show the model card of this epoch's score."),
    ] = None,
    group: Annotated[
        list[str] | None, typer.Option(help="Break figures down by this covariate only. May be repeated.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say whether the stack is working, or show one score's model card."""
    groups = group or []
    found = client.stack_report(groups=groups) if epoch is None else client.model_card(epoch, groups=groups)
    if as_json:
        print_json(found)
    elif epoch is None:
        _show_stack_report(found)
    else:
        _show_model_card(found)


def _figure(figure: Document | None) -> str | None:
    return f"{figure['value']:.3f} ({figure['low']:.3f} to {figure['high']:.3f})" if figure else None


def _show_stack_report(report: Document) -> None:
    def row(epoch: Document) -> list[object]:
        above = epoch["shares"] and f"{epoch['shares']['above']:.0%}"
        return [epoch["epoch"], epoch["rows"], _figure(epoch["event_rate"]), _figure(epoch["gap"]), above]

    say(f"Verdict: {report['verdict'].replace('_', ' ')}. {report['advice']}")
    if report["epochs"]:
        say()
        headings = ["Epoch", "Rows", "Event rate (95% CI)", "Gap to target (95% CI)", "Above"]
        print_table(headings, map(row, report["epochs"]))
    warn(warning for epoch in report["epochs"] for warning in epoch["warnings"])


def _show_model_card(card: Document) -> None:
    score = card["score"]
    say(f"Score {score['index']} ({score['learner']}), {score['state'].replace('_', ' ')}")
    fitted = (
        f"{counted(score['provenance']['rows'], 'row')}, {counted(score['provenance']['events'], 'event')}"
    )
    say(f"Fitted on epoch {card['epoch']}: {fitted}.")
    for reason in card["review_reasons"]:
        say(f"Held for review: {reason}")
    say()
    print_table(
        ["Out of fold", "Estimate (95% CI)"],
        (
            (label, _figure(card["metrics"][name]) or card["reasons"].get(name))
            for name, label in _METRICS.items()
        ),
    )
    groups = [_group_row("cohort", each) for each in card["cohorts"]]
    groups += [_group_row(name, each) for name, levels in card["groups"].items() for each in levels]
    if groups:
        say()
        print_table(["Group", "Rows", "AUROC", "Calibration intercept"], groups)
    if card["predictors"]:
        say()
        main = ", ".join(f"{each['name']} ({each['share']:.0%})" for each in card["predictors"])
        say(f"Main predictors, which are associations and not effects: {main}")
    say()
    say(card["note"])
    warn(card["warnings"])


def _group_row(kind: str, group: Document) -> list[object]:
    name = f"{kind}: {group['name'] or '(none)'}"
    if group["suppressed"]:
        return [name, None, "too few to show", None]
    if group["includes_suppressed"]:
        name += ", with those too few to show"
    metrics = group["metrics"]
    return [name, group["rows"], _figure(metrics["auroc"]), _figure(metrics["calibration_intercept"])]
