"""Picks a table's recipe, its targets' scales and its inputs' scales, by comparing the candidates of a `Trial`."""

import logging
import math
from functools import partial

import torch

from mtl_mwgrad.checks import listed
from mtl_mwgrad.tables import components
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.recipes import finetune, screening
from mtl_mwgrad.tables.recipes.settings import Picks
from mtl_mwgrad.tables.recipes.table import Table
from mtl_mwgrad.tables.recipes.trial import HALF_THE_LOSS, Losses, Trial
from mtl_mwgrad.training.forking import in_children

log = logging.getLogger(__name__)

#: The lead of a candidate that cuts the loss by about 30%.
LARGE_LEAD = HALF_THE_LOSS / 2
#: Scales for the inputs are tried if a table has at least this many inputs ...
WIDE_TABLE = 16
#: ... and if the screening singles out at most this share of them.
USEFUL_SHARE = 0.25


def needs_trial(data: Table, name: str) -> bool:
    """Whether the recipe `name` and the table's arguments leave anything for a trial to decide."""
    if name in finetune.NAMES or data.schema.finetuned:
        return False
    return name == "auto" or bool(_undecided_targets(data))


def pick(data: Table, name: str = "auto") -> Picks:
    """Decide what is open: with `auto` the recipe and the inputs' scales, and `log_targets` if that is None."""
    log_targets = list(data.log_targets or [])
    if data.schema.finetuned and name not in ("auto", *finetune.NAMES):
        raise ValueError(f"This table's encoder is trained too, which the recipe {name} cannot do. Leave it out.")
    if not needs_trial(data, name):
        return Picks("finetune" if name == "auto" else name, log_targets)
    trial = Trial(data)
    if not trial.folds:
        log.info("There are too few labels for a trial, so the cautious settings are taken.")
        return Picks("noisy" if name == "auto" else name, log_targets)
    (picks,) = in_children(partial(_pick_by_trial, trial, name, log_targets), hides_gpus=True)
    return picks


def _undecided_targets(data: Table) -> list[str]:
    """The targets that may get a logarithmic scale, because they have long tails and the user has not decided."""
    return data.long_tailed_targets if data.log_targets is None else []


def _pick_by_trial(trial: Trial, name: str, log_targets: list[str]) -> Picks:
    with torch.random.fork_rng(devices=[]):
        picks = Picks(name, [])
        if name == "auto":
            name, best = _best_recipe(trial)
            picks = _with_components(trial, name, best) or _with_input_scales(trial, name, best) or Picks(name, [])
        long_tailed = _undecided_targets(trial.data)
        if long_tailed:
            log_targets = _log_targets(trial, picks, long_tailed)
        return picks._replace(log_targets=log_targets)


def _best_recipe(trial: Trial) -> tuple[str, Losses]:
    """The name of the recipe that does best on the inputs as they are, and its losses."""
    schema = trial.data.schema
    noisy = trial.losses(Picks("noisy", []))
    plain = trial.losses(Picks("plain", []))
    median_lead = (noisy.typical - plain.typical).median()
    log.info("%s, the median task's loss was %.2f times as high with dropout as without.", trial, median_lead.exp())

    # Where doing without dropout halves most tasks' loss, there is little noise to overfit, and a long run pays.
    # But in a split by time the later rows drift away from the earlier ones, so a closer fit does not carry over.
    if median_lead > HALF_THE_LOSS and trial.data.time_column is None:
        name = "precise"
    elif plain.lead_over(noisy) <= 2 * noisy.standard_error:
        name = "noisy"  # where chance may explain the lead, dropout is safer
    elif schema.embedded:
        name = "shallow"  # on embeddings, the lead means only that the fit was too short for so much dropout
    else:
        name = "plain"
    best = noisy if name == "noisy" else plain

    # An id reaches the network as a few effects on the targets. A sharp network overfits them and dropout hides them,
    # but a short fit shows little of either. So with ids, smooth is taken unless it is clearly worse.
    has_ids = not schema.embedded and any(isinstance(column, Id) and not column.beside for column in schema.inputs)
    if trial.is_small or has_ids:
        smooth = trial.losses(Picks("smooth", []))
        needed_lead = -2 * best.standard_error if has_ids else best.standard_error
        if smooth.lead_over(best) > needed_lead:
            return "smooth", smooth
    return name, best


def _with_components(trial: Trial, name: str, best: Losses) -> Picks | None:
    """Picks in which principal components replace the numbers, if those beat the `best` losses so far."""
    data = trial.data
    if data.components is not None or not data.fits_inputs or data.schema.embedded:
        return None
    # A linear model proposes how many to take. A network may do better with fewer.
    proposed = components.best_count(data.encoder.scaled(trial.train.inputs), trial.targets_as_numbers(trial.train))
    if proposed == 0:
        return None
    if trial.is_small or name == "noisy":
        name = "smooth"
    counts = sorted({math.ceil(proposed / 2), proposed})
    candidates = [Picks(name, [], components=count) for count in counts]
    winner = max(candidates, key=lambda picks: trial.losses(picks).lead_over(best))
    # Components discard much, so the small lead of a short fit does not last.
    needed_lead = max(2 * best.standard_error, LARGE_LEAD)
    return winner if trial.losses(winner).lead_over(best) > needed_lead else None


def _with_input_scales(trial: Trial, name: str, best: Losses) -> Picks | None:
    """Picks in which the useless inputs of a wide table are scaled down, if those beat the `best` losses so far."""
    if trial.data.encoder.trunk_arguments["in_features"] < WIDE_TABLE:
        return None
    scales = trial.input_scales(trial.train)
    useful = screening.effective_count(torch.tensor(scales))
    if useful > USEFUL_SHARE * len(scales):
        return None
    needed_lead = _needed_lead(name, 2 * best.standard_error)
    if name == "noisy":  # dropout would often drop one of the few inputs that matter
        name = "smooth" if trial.is_small else "plain"
    scaled = Picks(name, [], scales)
    if trial.losses(scaled).lead_over(best) > needed_lead:
        log.info("About %.0f of the %s inputs carry the signal, so the others are scaled down.", useful, len(scales))
        return scaled
    return None


def _log_targets(trial: Trial, picks: Picks, long_tailed: list[str]) -> list[str]:
    """Those of the `long_tailed` targets that are learnt better on a logarithmic scale."""
    linear = trial.losses(picks._replace(log_targets=[]))
    logarithmic = trial.losses(picks._replace(log_targets=long_tailed))
    all_leads = zip(linear.names, logarithmic.leads_over(linear).tolist(), strict=True)
    leads = {name: lead for name, lead in all_leads if name in long_tailed}
    # One target's lead is noisy, so the mean lead of all long-tailed ones has half the say.
    mean_lead = sum(leads.values()) / max(len(leads), 1)
    needed_lead = _needed_lead(picks.name, linear.standard_error)
    chosen = [name for name, lead in leads.items() if (lead + mean_lead) / 2 > needed_lead]
    if chosen:
        log.info("These long-tailed targets did better on a logarithmic scale, and are learnt so: %s.", listed(chosen))
    return chosen


def _needed_lead(name: str, chance: float) -> float:
    """The lead that a change of scales needs under the recipe `name`, if `chance` can explain a lead that large.

    A precise run is long enough to make up for much of a short fit's lead, so it asks for a large one.
    """
    return max(chance, LARGE_LEAD) if name == "precise" else chance
