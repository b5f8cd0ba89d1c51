"""Everything that a ``Posterior`` holds. Storage, plots and the estimators read it; users need not."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.calibration.results import CrossValidation
from pyro_wsgplvm.gp.bound import data_term
from pyro_wsgplvm.gp.inducing import InducingPosterior
from pyro_wsgplvm.gp.nonnegative import constrained
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.inference.optimisation.objective import NOISY_REPEATS, bound_of
from pyro_wsgplvm.inference.priors.cut import CutPosterior, CutRows
from pyro_wsgplvm.model.bound.row_moments import row_moments
from pyro_wsgplvm.model.bound.traces import CannotCollapse
from pyro_wsgplvm.model.frozen import FrozenModel, anchors_of, fitted_process
from pyro_wsgplvm.model.guide import SUMMARY_DRAWS, WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import copy_of_store, isolated, stored_parameters
from pyro_wsgplvm.model.variational.extras import trace_further_sites
from pyro_wsgplvm.model.variational.marginals import marginal_distributions
from pyro_wsgplvm.model.variational.pinned import Pinned
from pyro_wsgplvm.parallel import exclusive
from pyro_wsgplvm.predict.predictors import Predictor

Draws = dict[str, Tensor]  # by site, each leading with the draws


@dataclass(frozen=True, eq=False)
class FitState:
    """A guide that nothing trains any more, and what was derived from it."""

    guide: WSGPLVMGuide
    store: dict[str, Any]  # the part of Pyro's parameter store that the priors and the guide read
    moments: RowMoments  # of all N rows
    frozen: FrozenModel
    elbo: float
    restart_distance: np.ndarray  # N, NaN unless several restarts finished
    fitted_rows: Tensor | None = None  # the positions of the rows that shaped the signals; None is all
    predictor: Predictor | None = None  # None unless calibrated
    cross_validation: CrossValidation | None = None
    cut_rows: CutRows | None = None  # the unknown rows of a calibrated fit, if it has any
    widens_gaps: bool = True  # rows with gaps report marginal spreads; those of version 1 files did not
    allows_discrepancy: bool = True  # see ``AverageSignals``; the signals of version 1 and 2 files do not

    @classmethod
    def of(cls, guide: WSGPLVMGuide, rows: Tensor | None = None) -> "FitState":
        """Take over a guide, with the signals that the rows at these positions give (None: all)."""
        store = _own_parameters(guide)
        with running(guide, store), torch.no_grad():
            process = fitted_process(guide)
            learned = guide.inducing
            elbo = bound_of(guide, rows) if learned is None else _bound_at_learned(guide, process, rows)
            if learned is None or rows is not None:
                guide.inducing = None
                inducing = guide.optimal_inducing(process, rows)
            else:
                inducing = _detached(learned())
            moments = marginal_moments(guide, process, inducing)
        frozen = FrozenModel.of(guide.model, process, inducing, anchors_of(moments, rows), rows)
        return cls(guide, store, moments, frozen, elbo, np.full(len(guide.model.weights), np.nan), rows)

    def running(self, seed: int = 0) -> Any:
        """Return a context for running the model or guide, with the fitted values of any ``pyro.param``."""
        return running(self.guide, self.store, seed)

    @property
    def values(self) -> np.ndarray:
        """The means of every row's weights and kernel inputs, N x P."""
        return to_array(torch.cat([self.moments.weight_mean, self.moments.latent_mean], 1))

    @property
    def cut(self) -> CutPosterior | None:
        """The posterior of a calibrated fit's unknown rows. Use it inside ``running``."""
        if self.predictor is None or self.cut_rows is None:
            return None
        return CutPosterior(self.guide, self.predictor, self.cut_rows)

    @torch.no_grad()
    def distributions(self) -> dict[str, Pinned]:
        """Return q of each site over rows, inside ``running``. ``cut`` overrides some of the weights."""
        if self.widens_gaps:
            return marginal_distributions(self.guide, self.frozen.process, self.frozen.inducing)
        return self.guide.distributions()

    @torch.no_grad()
    def draw_rows(self, count: int, seed: int = 0) -> Draws:
        """Return that many draws (count x N x width) of r, h and conditions, as far as the model has them."""
        with self.running(seed):
            draws = {site: q.sample((count,)) for site, q in self.distributions().items()}
            cut = self.cut
            if cut is not None:
                weights = cut.draw(count, np.random.default_rng(seed))
                draws["r"][:, cut.rows.positions] = draws["r"].new_tensor(weights)
        return draws


@contextmanager
def running(guide: WSGPLVMGuide, store: dict[str, Any], seed: int = 0) -> Iterator[None]:
    """Run the guide or its model with a copy of this store, unseen by the user's handlers."""
    with exclusive(guide.model.spectra.numel()), isolated(copy_of_store(store), seed):
        yield


def marginal_moments(guide: WSGPLVMGuide, process: Process, inducing: InducingPosterior) -> RowMoments:
    """Return a copy of every row's moments, widened where gaps or errors in the labels call for it."""
    marginals = marginal_distributions(guide, process, inducing)
    return RowMoments(*(part.clone() for part in row_moments(guide.model, marginals, SUMMARY_DRAWS)[0]))


def _bound_at_learned(guide: WSGPLVMGuide, process: Process, rows: Tensor | None) -> float:
    """Return the bound of a guide that learns q(u): at that for all rows, and at the best one for some.

    It is Pyro's own estimate if the model has no collapsed bound, as with a factor on u.
    """
    learned = guide.inducing
    assert learned is not None
    guide.inducing = None
    try:
        best = bound_of(guide, rows)
    except CannotCollapse:
        guide.inducing = learned
        return -Trace_ELBO(NOISY_REPEATS).loss(guide.model, guide, rows=rows)
    guide.inducing = learned
    if rows is not None:
        return best
    statistics = guide.statistics(process)
    at_best = data_term(process, constrained(process, statistics))
    return best + float(data_term(process, statistics, _detached(learned())) - at_best)


def _detached(q: InducingPosterior) -> InducingPosterior:
    return replace(q, **{name: part.detach().clone() for name, part in vars(q).items() if part is not None})


def _own_parameters(guide: WSGPLVMGuide) -> dict[str, Any]:
    """Return the part of Pyro's store that this model's priors and this guide read."""
    with exclusive(0), isolated(), torch.no_grad():
        with pyro.poutine.trace(param_only=True) as capture:
            trace_further_sites(guide.model)
            guide.distributions()
        store = stored_parameters()
    return {part: {n: v for n, v in values.items() if n in capture.trace} for part, values in store.items()}
