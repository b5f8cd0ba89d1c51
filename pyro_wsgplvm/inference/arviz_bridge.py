"""All that differs between ArviZ 0.23 and 1.x. Without torch, so a small install can test each."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

Groups = Mapping[str, Mapping[str, np.ndarray]]
UNSAMPLED = ("observed_data", "constant_data")
LEAST_TAIL = 1.5  # the largest importance ratio over the mean one
ATTRIBUTES = {"inference_library": "pyro_wsgplvm", "inference_method": "variational, independent draws"}


def _arviz() -> tuple[Any, bool]:
    """The module, which is slow to import, and whether it is 1.x."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x
        import arviz

    return arviz, int(arviz.__version__.split(".")[0]) >= 1


def from_draws(groups: Groups, coords: Mapping[str, Any], dims: Mapping[str, Sequence[str]]) -> Any:
    """Sampled groups lead with the draws. They become one chain, as several would fake a perfect R-hat."""
    arviz, modern = _arviz()
    taken = {"chain", "draw", *(dimension for names in dims.values() for dimension in names)}

    def variable(name: str) -> str:
        return f"{name}_site" if name in taken else name.replace("/", "_")

    labels = {name: coordinate(values) for name, values in coords.items()}
    datasets = {}
    for group, variables in groups.items():
        sampled = group not in UNSAMPLED
        data = {variable(name): values[None] if sampled else values for name, values in variables.items()}
        # The log likelihood of y has only the first of y's dimensions.
        own = {
            variable(name): list(dims[name][: values.ndim - sampled]) for name, values in variables.items()
        }
        options = {"coords": labels, "dims": own}
        # 0.23 accepts the nested form too, and builds nonsense from it.
        built = (
            arviz.from_dict({group: data}, **options)
            if modern
            else arviz.from_dict(**{group: data}, **options)
        )
        datasets[group] = built[group]
    result = type(built).from_dict(datasets) if modern else arviz.InferenceData(**datasets)
    result["posterior"].attrs.update(ATTRIBUTES)
    return result


def coordinate(labels: Any) -> np.ndarray:
    """Labels that NetCDF can hold and ArviZ can select by: of one plain type, and each different."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM" and index.is_unique:
        return index.to_numpy()
    seen: Counter[str] = Counter()
    texts = []
    for label in labels:
        text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        seen[text] += 1
        texts.append(text if seen[text] == 1 else f"{text} #{seen[text]}")
    return np.array(texts)


def pareto_k(log_ratios: np.ndarray) -> np.ndarray:
    """For each row of n x draws log(p / q). NaN where a ratio is undefined, and 0 where there is no tail."""
    arviz, modern = _arviz()
    defined = np.isfinite(log_ratios.max(1))
    result, varied = np.where(defined, 0.0, np.nan), defined.copy()
    shifted = log_ratios[defined] - log_ratios[defined].max(1, keepdims=True)
    # k ignores the ratios' scale, so the last ripples of a nearly perfect q can give it any value.
    varied[defined] = np.exp(shifted).mean(1) < 1 / LEAST_TAIL
    if varied.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of overflow in the very tails that k reports
            ratios = log_ratios[varied]
            result[varied] = [_modern_k(row) for row in ratios] if modern else arviz.psislw(ratios)[1]
    return result


def _modern_k(log_ratios: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    try:
        # 1.x takes log likelihoods, and negates them. The wrong sign gives a k that looks good.
        k = float(array_stats.psislw(-log_ratios, axis=-1)[1])
    except ValueError:  # too few distinct values in the tail, for which 0.23 returns infinity
        return np.inf
    return np.inf if np.isnan(k) else k
