"""What matters about a model, in plain words that follow from its scores.

Only a difference beyond chance is called a win, for either side.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyro_wsgplvm.report.doubts import BEYOND_CALIBRATION
from pyro_wsgplvm.report.estimates import HIGH_Q, HIGH_T2, LEVEL, interval
from pyro_wsgplvm.report.scores import CHANCE, Validation, root_mean_square
from pyro_wsgplvm.report.study import Study
from pyro_wsgplvm.report.wording import figure, joined, named_rows
from pyro_wsgplvm.tables import counted

NEAR_ENOUGH = 0.03  # by which coverage or accuracy may fall short of its promise: about one row in thirty
POOR_R2 = 0.5  # below this, NIR practice does not count a calibration fit even for rough screening
TIED_RATIO = 1.05  # of two RMSEs: closer ones are a tie, since another seed for the folds moves them as much
NOTABLE_RATIO = 1.25  # of two RMSEs: a smaller change seldom alters what a lab does
NOTABLE_BIAS = 0.6  # of the SEP: the usual control limit for the bias of a NIR calibration
MOST_OUTLIERS = 0.5  # of the spectra; beyond it, their coverage says nothing of ordinary ones
MOST_MISTAKES = 0.2  # of the scored rows; if more disagree, the laboratory is not the likeliest cause
FEWEST_TO_JUDGE = 5  # distinct samples, below which hardly any result is beyond chance


class Verdict(NamedTuple):
    """One finding. The report colours it by whether it is ``good``."""

    headline: str
    detail: str
    good: bool


def verdicts(study: Study) -> list[Verdict]:
    """Judge a calibration's accuracy, its uncertainty and its samples, in that order."""
    headline, detail, good = accuracy(study.validation)
    of_accuracy = Verdict(headline, detail + _without_doubted_rows(study) + _expected(study), good)
    data = study.data
    of_samples = samples(study.remarks, study.final.index, data.samples, data.row_numbers)
    return [of_accuracy, uncertainty(study.validation), of_samples]


def accuracy(validation: Validation, expected: pd.DataFrame | None = None) -> Verdict:
    """Judge the predictions against the validation's baseline, or else against what the model's fit promised.

    Args:
        validation: The predictions and their reference values.
        expected: For each component, the "rmse" to expect and the number of "distinct" samples.
    """
    if validation.is_classes:
        return _class_accuracy(validation)
    scores = validation.weight_scores
    findings = [_explained_variation(scores)]
    if validation.baseline is not None:
        findings.append(_against_baseline(scores, validation.baseline_name))
    else:
        findings += [_against_calibration(scores, expected), _bias(scores)]
    return _combined(findings)


def uncertainty(validation: Validation) -> Verdict:
    """Judge whether the intervals, or the classes' probabilities, kept their promise."""
    verdict = _probabilities(validation) if validation.is_classes else _intervals(validation.weight_scores)
    outliers = validation.estimates["diagnosis"]["outlier"] == 1
    kind = "probabilities" if validation.is_classes else "intervals"
    if verdict.good and outliers.mean() > MOST_OUTLIERS:
        # An outlier's interval is widened, and may hold the known value for no better reason than that.
        detail = f"The model does not vouch for {outliers.sum()} of these {len(outliers)} spectra."
        headline = f"The {kind} cannot be judged, since most of the spectra are outliers."
        return Verdict(headline, f"{detail} {verdict.detail}", False)
    if verdict.good and not validation.independent:
        caveat = "They were fitted to these same errors. New samples, or --folds 5, put them to a test."
        return Verdict(f"The {kind} match the cross-validation.", f"{verdict.detail} {caveat}", True)
    return verdict


def below_limits(limits: pd.DataFrame, estimates: pd.DataFrame) -> Verdict:
    """Say whether the intervals reach below the limits, n x C, of reference values such as "<0.01"."""
    low = interval(estimates)[0][limits.columns]
    count = int((limits.notna() & low.notna()).sum(axis=None))
    agreeing = int((low <= limits).sum(axis=None))
    headline = (
        f"For {agreeing} of {counted(count, 'reference value')} below a limit, the interval reaches below it."
    )
    good = special.bdtr(agreeing, count, LEVEL) >= CHANCE
    return Verdict(headline, "Such values give no residual, so they are not in the scores.", bool(good))


def samples(
    remarks: pd.Series,
    estimated: pd.Index,
    names: np.ndarray,
    row_numbers: np.ndarray,
    scored: int | None = None,
) -> Verdict:
    """Name the rows that have a remark.

    Args:
        remarks: Text for each checked row, indexed by position.
        estimated: The positions of the rows whose values are estimates, and not reference values.
        names: The sample at each position.
        row_numbers: The row number to show for each position.
        scored: How many of the rows have reference values, if the model has not learned from them.
    """
    doubted = remarks.index[remarks != ""]
    if doubted.empty:
        return Verdict("No sample stands out.", f"All {len(remarks)} checked spectra passed.", True)
    is_estimated = doubted.isin(estimated)
    only_unusual = remarks[doubted].isin([HIGH_Q, HIGH_T2, f"{HIGH_Q}, {HIGH_T2}"]).to_numpy()
    beyond = remarks[doubted].str.contains(BEYOND_CALIBRATION).to_numpy(dtype=bool) & ~is_estimated
    contradicted = doubted[~is_estimated & ~only_unusual & ~beyond]
    check = "Check the spectrum and the known value of {}."
    if scored is not None and len(contradicted) > max(MOST_MISTAKES * scored, 2):
        check = "The predictions miss the known values of {}: so many that the model may no longer hold."
    advice = {
        check: contradicted,
        "The model is not calibrated for values like those of {}. If they are right, add them with "
        "`wsgplvm update`.": doubted[beyond],
        "Do not trust the estimates for {}.": doubted[is_estimated],
        "The spectrum is unusual for {}.": doubted[~is_estimated & only_unusual],
    }
    sentences = []
    for sentence, rows in advice.items():
        if len(rows):
            # Those with the most remarks come first, since only a few are named.
            rows = rows[np.argsort(-remarks[rows].str.count(", ").to_numpy(), kind="stable")]
            sentences.append(sentence.format(named_rows(names[rows], row_numbers[rows])))
    verb = "needs" if len(doubted) == 1 else "need"
    return Verdict(
        f"{len(doubted)} of {len(remarks)} spectra {verb} a second look.", " ".join(sentences), False
    )


def _combined(findings: list[Verdict]) -> Verdict:
    """Make one verdict of several. A finding with nothing to say has empty text."""
    return Verdict(
        " ".join(finding.headline for finding in findings if finding.headline),
        " ".join(finding.detail for finding in findings if finding.detail),
        all(finding.good for finding in findings),
    )


def _explained_variation(scores: pd.DataFrame) -> Verdict:
    r2 = scores["r2"].where(scores["distinct"] >= FEWEST_TO_JUDGE)
    findings = []
    if len(useless := r2.index[r2 < 0]):
        headline = f"The predictions of {joined(useless)} are worse than always guessing the mean."
        findings.append(Verdict(headline, f"R2 is negative for {joined(useless)}.", False))
    if len(poor := r2.index[(r2 >= 0) & (r2 < POOR_R2)]):
        detail = f"The model explains less than half of the variation in {joined(poor)}."
        findings.append(Verdict(f"The predictions of {joined(poor)} are poor.", detail, False))
    return _combined(findings)


def _against_baseline(scores: pd.DataFrame, baseline: str) -> Verdict:
    """Say who was more accurate. A win must be beyond chance, and large enough to matter."""
    both = scores[["rmse", "baseline_rmse"]]
    ratio = both.max(axis=1) / both.min(axis=1)
    clear = scores["difference_is_clear"] & (ratio > TIED_RATIO)
    won = scores.index[clear & (scores["rmse"] < scores["baseline_rmse"])]
    lost = scores.index[clear & (scores["rmse"] > scores["baseline_rmse"])]
    tied = scores.index[~clear]
    baseline_as_subject = baseline[0].upper() + baseline[1:]
    if len(won) and len(lost):
        headline = (
            f"{baseline_as_subject} was more accurate for {joined(lost)}, and this model for {joined(won)}."
        )
    elif len(won) or len(lost):
        opening = f"More accurate than {baseline}" if len(won) else f"{baseline_as_subject} was more accurate"
        headline = f"{opening} for {joined(scores.index[clear])}." if len(tied) else f"{opening}."
    elif ratio.max() > NOTABLE_RATIO:
        headline = f"No clear difference from {baseline}."
    else:
        headline = f"About as accurate as {baseline}."
    pairs = (
        f"{figure(row.rmse)} for {row.Index} ({baseline}: {figure(row.baseline_rmse)})"
        for row in scores.itertuples()
    )
    detail = f"The typical error (RMSE) was {joined(pairs)}, in the units of the table."
    if len(by_chance := tied[~scores["difference_is_clear"][tied]]):
        detail += f" For {joined(by_chance)}, the difference could be chance."
    return Verdict(headline, detail, lost.empty)


def _against_calibration(scores: pd.DataFrame, expected: pd.DataFrame | None) -> Verdict:
    """Say whether new samples' errors exceed those that cross-validation led one to expect, by an F test."""
    if expected is None or expected.loc[scores.index].isna().any(axis=None):
        errors = joined(f"{figure(rmse)} for {name}" for name, rmse in scores["rmse"].items())
        return Verdict(f"The typical error (RMSEP) was {errors}.", "", True)
    expected = expected.loc[scores.index]
    pairs = (
        f"{figure(rmse)} for {name} (expected: {figure(expected.at[name, 'rmse'])})"
        for name, rmse in scores["rmse"].items()
    )
    detail = f"The typical error (RMSEP) was {joined(pairs)}, in the units of the table."
    ratio = scores["rmse"] / expected["rmse"]
    clear = special.fdtrc(scores["distinct"], expected["distinct"], ratio**2) < CHANCE
    larger = ratio > NOTABLE_RATIO
    if (larger & clear).any():
        headline = f"The errors are larger than expected for {joined(ratio.index[larger & clear])}."
        return Verdict(headline, detail, False)
    if larger.any():
        detail += f" For {joined(ratio.index[larger])}, the excess could be chance."
        return Verdict("The errors are not clearly larger than expected.", detail, True)
    return Verdict("The errors are as expected, or smaller.", detail, True)


def _bias(scores: pd.DataFrame) -> Verdict:
    bias = scores["bias"][(scores["bias_p"] < CHANCE) & (scores["bias"].abs() > NOTABLE_BIAS * scores["sep"])]
    if bias.empty:
        return _combined([])
    each = (
        f"{figure(abs(size))} too {'high' if size > 0 else 'low'} for {name}" for name, size in bias.items()
    )
    detail = f"On average they are {joined(each)}. If the instrument has changed, see `wsgplvm adapt`."
    return Verdict(f"The predictions of {joined(bias.index)} are biased.", detail, False)


def _expected(study: Study) -> str:
    """Say what errors the model that is saved should make."""
    if study.validation.is_classes:
        return ""
    errors = study.figures_of_merit["expected_RMSEP"]
    each = joined(f"{figure(rmse)} for {name}" for name, rmse in errors.items())
    return f" On new samples like these, expect an RMSEP of {each}."


def _without_doubted_rows(study: Study) -> str:
    """Say what the errors come to without the doubted calibration samples, if that is notably less."""
    validation = study.validation
    if validation.is_classes:
        return ""
    doubted = study.doubted_references.any(axis=1).loc[validation.truth.index]
    rest = root_mean_square((validation.estimates["mean"] - validation.truth)[~doubted])
    rest = rest[NOTABLE_RATIO * rest < validation.weight_scores["rmse"]]
    if rest.empty:
        return ""
    errors = joined(f"{figure(rmse)} for {name}" for name, rmse in rest.items())
    return (
        f" These figures include {counted(int(doubted.sum()), 'doubted row')}; the RMSE of the others was "
        f"{errors}. If a row is wrong, correct it or --exclude it, and fit again."
    )


def _intervals(scores: pd.DataFrame) -> Verdict:
    """Say whether the intervals held. A shortfall is a failure only if chance cannot explain it."""
    inside = scores["inside"].sum()
    count = scores["count"].sum()
    coverage = scores["inside"] / scores["count"]
    detail = (
        f"{inside} of {count} known values ({inside / count:.0%}) lay inside their {LEVEL:.0%} intervals."
    )
    short = coverage < LEVEL - NEAR_ENOUGH
    # Replicates miss together, so chance is judged on the distinct samples.
    distinct = scores["distinct"]
    failed = short & (special.bdtr((coverage * distinct).round(), distinct, LEVEL) < CHANCE)
    if failed.any():
        each = joined(f"{value:.0%} for {name}" for name, value in coverage[failed].items())
        headline = f"The intervals did not hold for {joined(coverage.index[failed])}."
        return Verdict(headline, f"{detail} It was only {each}: treat those intervals as too narrow.", False)
    if short.any() and len(coverage) > 1:
        detail += f" The lowest coverage was {coverage.min():.0%}, for {coverage.idxmin()}."
    if inside / count < LEVEL - NEAR_ENOUGH:
        excuse = f"With {distinct.max()} distinct samples, that could be chance."
        return Verdict("The intervals fell short.", f"{detail} {excuse}", False)
    if distinct.max() < FEWEST_TO_JUDGE:
        return Verdict("There are too few samples to judge the intervals.", detail, True)
    return Verdict("The intervals held.", detail, True)


def _class_accuracy(validation: Validation) -> Verdict:
    """Compare the accuracy with the baseline's, and with always naming the commonest."""
    hits = validation.class_hits
    right = int(hits["right"].sum())
    tally = f"{right} of {len(hits)} spectra ({right / len(hits):.0%}) got the right class"
    findings = []
    class_sizes = hits["known"].value_counts()
    if len(class_sizes) > 1 and right <= class_sizes.max():
        findings.append(Verdict("No better than always naming the commonest class.", "", False))
    if validation.baseline is None:
        return _combined([*findings, Verdict(f"{tally}.", "", right > len(hits) / 2)])

    baseline = validation.baseline_name
    baseline_right = int(hits["baseline_right"].sum())
    detail = f"{tally}; with {baseline}, {baseline_right} ({baseline_right / len(hits):.0%})."
    if not validation.beyond_chance(hits["right"] - hits["baseline_right"]):
        detail += "" if right == baseline_right else " The difference could be chance."
        findings.append(Verdict(f"About as accurate as {baseline}.", detail, True))
    elif right > baseline_right:
        findings.append(Verdict(f"More accurate than {baseline}.", detail, True))
    else:
        findings.append(Verdict(f"{baseline} was more accurate.", detail, False))
    return _combined(findings)


def _probabilities(validation: Validation) -> Verdict:
    hits = validation.class_hits
    claimed = hits["claimed"].mean()
    right = hits["right"].mean()
    detail = f"On average the model was {claimed:.0%} sure of its class, and it was right for {right:.0%}."
    if claimed - right <= NEAR_ENOUGH:
        return Verdict("The probabilities held.", detail, True)
    if validation.beyond_chance(hits["claimed"] - hits["right"]):
        return Verdict("The probabilities did not hold.", f"{detail} Treat them as too sure.", False)
    return Verdict("The probabilities were somewhat too sure.", f"{detail} The gap could be chance.", False)
