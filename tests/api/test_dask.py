"""On a real cluster of two worker processes."""

import pickle
import threading

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

import xglm
from cases import sample

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler"),  # Older versions of Dask say so.
]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


def agree(lazy, whole):
    for name in ("coef", "se", "null_deviance", "aic"):
        np.testing.assert_allclose(getattr(lazy, name), getattr(whole, name), 2e-6, 1e-10)
    np.testing.assert_allclose(lazy.robust_cov("HC3"), whole.robust_cov("HC3"), 1e-5, 1e-10)
    assert isinstance(lazy.leverage, da.Array)
    np.testing.assert_allclose(lazy.residuals().compute(), whole.residuals(), atol=1e-7)


@pytest.mark.parametrize("chunks", [(6, 9), (2, 40), (4, 15)], ids=["rows", "batch", "both"])
def test_any_chunking_mismatched_or_not(client, chunks):
    data = sample("poisson", batch=(6,), p=3)
    data["x"][1, :, 2] = data["x"][1, :, 0]
    lazy = data | {
        "x": da.from_array(data["x"], (*chunks, 2)),
        "y": da.from_array(data["y"], (5, chunks[1] + 2)),
    }
    fit, whole = xglm.fit(**lazy, family="poisson"), xglm.fit(**data, family="poisson")
    agree(fit, whole)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit))[4].fitted.compute(), whole.fitted[4])


@pytest.mark.parametrize("chunks", [(2, 40), (5, 11)])
def test_scan(client, chunks):
    data, genotypes = sample("binomial"), np.random.default_rng(0).integers(3, size=(5, 40), dtype=np.int8)
    agree(*(xglm.scan(candidates=g, **data, family="binomial") for g in (da.from_array(genotypes, chunks), genotypes)))


def test_unknown_chunk_sizes_from_a_frame(client):
    data = sample("gamma")
    frame = pd.DataFrame(data["x"], columns=["a", "b"]).assign(y=data["y"])
    lazy, kept = dd.from_pandas(frame, npartitions=4).query("a > -0.8"), frame.query("a > -0.8")
    whole = xglm.fit(kept[["a", "b"]], kept.y, "gamma", weights=2)
    agree(xglm.fit(lazy[["a", "b"]].values, lazy.y.values, "gamma", weights=2), whole)
    assert xglm.fit(lazy[["a", "b"]], lazy.y, "gamma", columns=["b"]).names == ("Intercept", "b")


def test_bad_data_is_located(client):
    data = sample("poisson", batch=(4,))
    data["y"][3, 25] = -1
    with pytest.raises(xglm.InputError, match=r"y\[3, 25\] is -1"):
        xglm.fit(data["x"], da.from_array(data["y"], (2, 10)), "poisson")


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("rows", [100, 400])
@pytest.mark.parametrize("response", ["from x", "in chunks of the batch"])
def test_a_block_is_loaded_once_a_pass(response, rows, progress, monkeypatch):
    data, loads, passes, compute = sample("poisson", batch=(40,), n=400), [], [], dask.compute
    x = da.from_array(data["x"][0], (rows, 2)).map_blocks(lambda b: loads.append(1) or b, meta=np.empty((0, 0)))
    y = abs(x[:, 0]) + 1 if response == "from x" else da.from_array(data["y"], (1, rows))
    monkeypatch.setattr(dask, "compute", lambda *jobs: passes.append(1) or compute(*jobs))
    with dask.config.set(scheduler="sync"):
        fit = xglm.fit(x, y, "poisson", progress=progress)
        assert len(loads) <= x.npartitions * len(passes)
        assert len(passes) <= fit.n_iter.max() + 3
        np.testing.assert_allclose(fit.coef, xglm.fit(x.compute(), y.compute(), "poisson").coef, 1e-7, 1e-9)


def test_an_error_in_a_shared_pass_ends_every_search():
    def load(block):
        loads.append(1)
        return block[: 1 // (len(loads) < 4) * len(block)]

    data, loads, running = sample("poisson", batch=(4,)), [], threading.active_count()
    x = da.from_array(data["x"][0], (20, 2)).map_blocks(load, meta=np.empty((0, 0)))
    with dask.config.set(scheduler="sync"), pytest.raises(ZeroDivisionError):
        xglm.fit(x, da.from_array(data["y"], (1, 20)), "poisson")
    assert threading.active_count() <= running


def test_a_numpy_argument_is_sent_once(client, monkeypatch, capsys):
    data, sent, send = sample("poisson", n=40_000, p=5), [], client._send_to_scheduler

    def measured(message):
        if message["op"] == "update-graph":
            sent.append(sum(len(cloudpickle.dumps(value)) for value in message.values()))
        send(message)

    y = da.from_array(data["y"], 10_000).persist()
    monkeypatch.setattr(client, "_send_to_scheduler", measured)
    fit = xglm.fit(data["x"], y, "poisson")
    assert len(sent) > 4
    assert data["x"].nbytes < sum(sent) < 1.5 * data["x"].nbytes
    np.testing.assert_allclose(fit.coef, xglm.fit(data["x"], data["y"], "poisson").coef, 1e-7)
    xglm.fit(data["x"][:40], da.from_array(data["y"].reshape(-1, 40)[:6], (2, 40)), "poisson", progress=True)
    assert "3/3" in capsys.readouterr().err


def test_a_worker_lost_in_mid_fit_changes_nothing(client):
    data = sample("binomial", n=4000)

    def stop_a_worker(iteration, *_):
        if iteration == 1:
            client.sync(next(iter(client.cluster.workers.values())).close)

    lazy = {name: da.from_array(values, 500).persist() for name, values in data.items()}
    fit = xglm.fit(**lazy, family="binomial", monitor=stop_a_worker)
    assert fit.n_iter > 1
    assert len(client.nthreads()) == 1
    np.testing.assert_allclose(fit.coef, xglm.fit(**data, family="binomial").coef)
