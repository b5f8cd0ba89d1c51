"""Let an exact law's sites act on the bound only through the span of the weights' columns.

Weights W T and signals T^-1 S give the same spectra as W and S. Yet the signals' default prior favours the T
that makes the weights least, by a factor for every channel. That would outvote the user's priors: of two
first-order steps, it puts the slower first. Variable projection sees only the span too.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.priors.supports import as_row_prior
from pyro_wsgplvm.model.start.prior_sites import RIDGE


@contextmanager
def span_only(guide: WSGPLVMGuide) -> Iterator[None]:
    """Replace the law's weights by those of the same span that lie nearest to the present ones.

    Non-negativity is lifted meanwhile, since it would bind signals that are not the law's own.
    A model without such a law stays as it is. So does one with labels, which fix T.
    """
    model = guide.model
    law = model.weight_prior
    if not model.has_exact_weights or model.weights_std is not None or isinstance(law, Distribution):
        yield
        return
    assert law is not None
    present = guide.lawful_weights(guide.extras.medians()).detach()
    in_library = torch.zeros_like(present[0], dtype=torch.bool)
    if model.signal_prior is not None and model.signal_prior.mean is not None:
        in_library = in_library.new_tensor(model.signal_prior.in_library)

    def projected() -> Delta:
        weights = as_row_prior("weight_prior", law(), model.weights).mean.expand_as(present)
        return Delta(_nearest_remixing(weights, present, in_library), event_dim=1, validate_args=False)

    vars(model)["weight_prior"] = projected  # plain assignment cannot cover a law that is a torch module
    nonnegative = model.signals.nonnegative
    model.signals.nonnegative = False
    try:
        yield
    finally:
        del vars(model)["weight_prior"]
        model.weight_prior = law
        model.signals.nonnegative = nonnegative


def _nearest_remixing(weights: Tensor, target: Tensor, in_library: Tensor) -> Tensor:
    """Return the W T (N x C) nearest to ``target``, among the T that keep the library's signals (C)."""
    kept = weights * in_library
    free = weights[:, ~in_library]
    gram = free.T @ free
    ridge = torch.diag(RIDGE * gram.trace().expand(len(gram)))
    return kept + free @ torch.linalg.solve(gram + ridge, free.T @ (target - kept))
