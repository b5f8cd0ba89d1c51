"""What held-out labelled rows tell: the noise, the shares of the models, and the size of the errors.

None of this is in the paper. ``screening`` drops bad rows, ``linear`` and ``validation`` read the others out
of fold, and ``selection.calibrate`` turns their errors into a ``Calibration``, which reads new spectra.

| letter | counts |
|---|---|
| N, n | labelled rows; rows being read |
| M | channels |
| C | weights of a model |
| T | targets: the first T weights, whose errors count. Any others are constant |
| K | coordinates of a spectrum in the span of the labelled ones; in ``conditions``, the logged conditions |
| J | nuggets, the sizes of noise that are tried on top of the residuals' covariance |
| E | experts, each of which is one model under one covariance |
| P | entries of v, which is a row's weights and then the inputs of the latent kernel |

A *group* is the scans of one sample. A *misfit* is the squared length of a whitened residual, and the
*Q residual* is a misfit over that of a typical held-out row.
"""
