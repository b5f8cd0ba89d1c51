"""On Wulfert: outlier flags, and the latents' meaning.

python tests/benchmarks/trust.py --data FOLDER
"""

import numpy as np
import pandas as pd
import reporting
import splits
from methods import paper_model
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import pyro_wsgplvm as ws

PEAK_WIDTH = 5.0  # nm, a standard deviation
PEAK_HEIGHTS = (0.5, 0.1, 0.02)  # in SNV units, in which a spectrum spans about 3.5
SHIFT = 5.0  # nm


def spoiled(spectra, wavelengths, rng):
    centres = rng.uniform(wavelengths[10], wavelengths[-10], (len(spectra), 1))
    peaks = np.exp(-0.5 * ((wavelengths - centres) / PEAK_WIDTH) ** 2)
    cases = {f"foreign peak of height {height}": spectra + height * peaks for height in PEAK_HEIGHTS}
    cases["shifted by 5 nm"] = np.array([np.interp(wavelengths - SHIFT, wavelengths, row) for row in spectra])
    return {"ordinary": spectra} | {name: ws.snv(values) for name, values in cases.items()}


def flags(data, divisions):
    rng = np.random.default_rng(0)
    lines = []
    for train, test in divisions:
        estimator = ws.WSGPLVMRegressor(wavelengths=data.wavelengths, random_state=0)
        estimator.fit(data.spectra[train], data.weights[train])
        line = {}
        for name, spectra in spoiled(data.spectra[test], data.wavelengths, rng).items():
            line[f"% flagged, {name}"] = 100 * estimator.diagnose(spectra)["outlier"].mean()
        lines.append(line)
    return pd.DataFrame(lines).agg(["mean", "min", "max"]).T.reset_index(names="over the splits")


def temperature(data, divisions):
    """Leave-one-out R^2 of a straight line from the two latents."""
    truth = data.metadata["temperature"].to_numpy()
    lines = []
    for _, test in divisions:
        model = paper_model("wulfert", data, test)
        posterior = ws.fit(model, restarts=1, procedure="staged", progress=False)
        guess = cross_val_predict(LinearRegression(), posterior.latents, truth, cv=LeaveOneOut())
        lines.append({"temperature R^2": 1 - np.mean((guess - truth) ** 2) / truth.var()})
    return pd.DataFrame(lines).agg(["mean", "min", "max"]).T.reset_index(names="fit at the paper's sizes")


def main():
    data, divisions = splits.load("wulfert", reporting.parser(__doc__).parse_args().data)
    for table in (flags(data, divisions), temperature(data, divisions)):
        print(reporting.markdown(table), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
