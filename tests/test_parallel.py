"""Workers are real processes. Tasks are closures, since a worker cannot import this file."""

import os
import time

import joblib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from small_fits import fractions, hide, mix, quick_fit, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.parallel import as_finished
from pyro_wsgplvm.predict import streaming

R = fractions()
X = mix(R, shifts())


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**options, **quiet) as local, distributed.Client(local) as client:
        yield client


@pytest.fixture(params=["dask", "loky", "multiprocessing", "threading"])
def backend(request):
    if request.param == "dask":
        request.getfixturevalue("cluster")
    with joblib.parallel_config(backend=request.param):
        yield request.param


@pytest.mark.slow
def test_restarts_with_a_custom_prior_agree_with_the_serial_run(backend):
    def prior():
        centre = pyro.sample("centre", dist.Dirichlet(torch.ones(3)))
        return dist.Dirichlet(centre * pyro.param("size", torch.tensor(3.0), dist.constraints.positive))

    model = ws.WSGPLVM(X, hide(R, 20), latent_dim=1, weight_prior=prior)
    serial, parallel = (quick_fit(model, restarts=2, max_steps=4, n_jobs=jobs) for jobs in (1, 2))
    assert_allclose(parallel.restarts["elbo"], serial.restarts["elbo"], rtol=1e-9)
    assert_allclose(parallel.weights, serial.weights, atol=1e-8)
    assert parallel.parameters["size"] == pytest.approx(serial.parameters["size"]) != 3


@pytest.mark.slow
def test_model_sizes_and_prediction_chunks_agree_with_the_serial_run(backend, monkeypatch):
    monkeypatch.setattr(streaming, "CHUNKS_A_TASK", 1)
    # A chunk of 72 channels is past the size at which joblib would share it read-only.
    known, new = (np.tile(spectra, 6) for spectra in (X, mix(fractions(2 * streaming.CHUNK_ROWS + 5))))
    options = {"latent_dims": [0, 1], "max_steps": 3, "random_state": 0}
    serial, parallel = (
        ws.WSGPLVMRegressor(**options, n_jobs=jobs).fit(known, R).predict(new) for jobs in (1, 2)
    )
    assert_allclose(parallel, serial, atol=1e-8)


@pytest.mark.parametrize("backend", ["dask", "loky"], indirect=True)
@pytest.mark.slow
def test_a_worker_that_dies_loses_no_result(backend, tmp_path):
    died, parent = tmp_path / "died", os.getpid()

    def task(number):
        def run():
            assert os.getpid() != parent
            if number == 2 and not died.exists():
                died.touch()
                os._exit(1)
            return number**2

        return run

    assert dict(as_finished([task(n) for n in range(5)], 2)) == {n: n**2 for n in range(5)}
    assert died.exists()


@pytest.mark.filterwarnings("ignore:.*cancelled")
def test_an_interruption_stops_the_workers(tmp_path):
    psutil = pytest.importorskip("psutil")
    busy = tmp_path / "busy"

    def endless():
        (tmp_path / "new").write_text(str(os.getpid()))
        (tmp_path / "new").rename(busy)
        time.sleep(120)

    def brief():
        while not busy.exists():
            time.sleep(0.01)

    results = as_finished([endless, brief], 2)
    assert next(results)[0] == 1
    worker = psutil.Process(int(busy.read_text()))
    with pytest.raises(KeyboardInterrupt):
        results.throw(KeyboardInterrupt)
    assert not psutil.wait_procs([worker], timeout=30)[1]
