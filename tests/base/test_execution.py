"""Threads, a real Dask cluster that loses a worker, and runs that resume."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from threadpoolctl import threadpool_info

import gravest as gv
from gravest._base import _batches, _checkpoints, _cluster
from gravest.cli._main import main
from gravest.numerics.tiles import _passes
from tests.tiled.cities import GRAVITY, SMALL, both, city

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
COSTS = "flow ~ log(commuting_cost) | origin + destination"


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(_passes, "_BLOCK_DIVISOR", 20)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # By default, a worker that is down 15 s after an earlier kill is closed for good.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def tiles(**running):
    with gv.resources(memory=SMALL):
        fit = gv.ppml(GRAVITY, both()[1], **running)
    return [fit.tidy(), fit.fixef()["origin"], fit.loglik]


def fit():
    return gv.ppml(COSTS, gv.simulate_city(20, 5000))


def bootstrap(**running):
    return [gv.bootstrap(fit(), reps=40, seed=3, **running).draws]


def granular_draws(**running):
    return [gv.GranularCity(fit()).simulate(160, seed=4, land=1.1, **running).after]


def shocks(**running):
    scenarios = {n: {"commuting_cost": {("z01", f"z{n:02}"): 0.8}} for n in range(2, 14)}
    return [
        r.changes for r in gv.UrbanCommuting(fit()).counterfactuals(scenarios, **running).values()
    ]


def bands(**running):
    shock = {"commuting_cost": lambda rows: rows.commuting_cost**0.9}
    result = gv.UrbanCommuting(fit()).counterfactual(covariates=shock, draws=24, seed=5, **running)
    return [result.bands.changes, result.bands.draws]


def elasticities(**running):
    flows = gv.simulate_city(260, 50_000)
    model = gv.TradeCommuting(flows, wages="wage", trade_cost=flows.distances() ** 0.4, epsilon=3.3)
    return [model.local_elasticities(**running)]


JOBS = [tiles, bootstrap, granular_draws, shocks, bands, elasticities]


def assert_identical(first, second):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_array_equal(ours, theirs)


class Assassin(SchedulerPlugin):
    """Kills the worker that finishes the third batch, while it holds inputs and has more to do."""

    name = "assassin"

    def __init__(self):
        self.finished, self.victim, self.later = 0, None, 0

    def start(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        if str(key).startswith("gravest_batch") and (start, finish) == ("processing", "memory"):
            self.finished += 1
            self.later += self.victim is not None
            if self.finished == 3:
                self.victim = self.pids[worker]
                os.kill(self.victim, signal.SIGKILL)


@pytest.mark.parametrize("job", JOBS)
def test_threads_and_a_cluster_give_the_same_digits(job, client):
    alone = job(executor=1)
    assert_identical(job(executor=3), alone)
    assert_identical(job(executor=client), alone)


@pytest.mark.parametrize("job", [tiles, bootstrap, granular_draws, shocks])
def test_a_worker_is_killed_mid_run(job, client):
    client.wait_for_workers(2, timeout=60)
    assassin = Assassin()
    assassin.pids = client.run(os.getpid)
    client.register_plugin(assassin)
    found = job(executor=client)
    assassin = client.cluster.scheduler.plugins["assassin"]
    client.unregister_scheduler_plugin("assassin")
    assert assassin.victim is not None and assassin.later > 0
    client.wait_for_workers(2, timeout=60)
    assert assassin.victim not in client.run(os.getpid).values()
    assert_identical(found, job(executor=1))


def test_large_inputs_are_sent_once(client, monkeypatch):
    sizes, dumps = [], _cluster._dumps
    monkeypatch.setattr(_cluster, "_dumps", lambda *a: (sizes.append(len(b := dumps(*a))), b)[1])
    flows = both(*city(n=150))[1]
    flows = flows.assign(noise=gv.read_matrix(flows.distances()) ** 0.5)
    with gv.resources(memory=SMALL):
        gv.ppml("flow ~ noise | origin + destination", flows, executor=client)
    assert len(sizes) > 100 and sum(size > 8 * 150**2 for size in sizes) == 1


def test_errors_and_warnings_come_back_from_workers(client):
    model = gv.UrbanCommuting(fit())
    with pytest.warns(gv.GravestWarning, match="behind the bands.*unstable"):
        model.counterfactual(
            amenity=1.1, sweep={"agglomeration": [0, 0, 0, 0, 0.2]}, executor=client
        )
    closed = {"commuting_cost": 0 * model.flows.to_matrix() + np.inf}
    with pytest.raises(gv.DataError, match="closes every pair"):
        model.counterfactuals({"a": closed, "b": closed}, executor=client)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capsys):
    listed, places = city()
    listed.to_csv(flows := tmp_path / "flows.csv", index=False)
    places.to_csv(tmp_path / "places.csv")
    arguments = ["estimate", str(flows), "--locations", str(tmp_path / "places.csv"), "--no-own"]
    address, done = client.scheduler.address, client.cluster.scheduler.n_tasks
    for name, extra in (("here", []), ("there", ["--memory", SMALL, "--scheduler", address])):
        with pytest.raises(SystemExit) as exit:
            main([*arguments, "--out", str(tmp_path / name), *extra])
        assert exit.value.code == 0
    here, there = (pd.read_csv(tmp_path / name / "table.csv") for name in ("here", "there"))
    pd.testing.assert_frame_equal(here, there, rtol=1e-8)
    assert client.cluster.scheduler.n_tasks > done + 50


@pytest.mark.parametrize("job", JOBS)
def test_an_interrupted_run_resumes(job, tmp_path, monkeypatch):
    expected, saved, save = job(executor=1), [], _checkpoints.save

    def interrupted(*arguments):
        save(*arguments)
        saved.append(arguments[0])
        if len(saved) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(_checkpoints, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        job(checkpoint=tmp_path)
    assert_identical(job(checkpoint=tmp_path), expected)
    assert len(saved) > 2 and len(set(saved)) == len(saved)
    saved[0].write_bytes(saved[0].read_bytes()[:100])
    count = len(saved)
    assert_identical(job(checkpoint=tmp_path), expected)
    assert saved[count:] == saved[:1]


def test_a_checkpoint_never_serves_other_inputs(tmp_path):
    def welfare(power, **running):
        shock = {"commuting_cost": lambda rows: rows.commuting_cost**power}
        result = gv.UrbanCommuting(fit()).counterfactual(
            covariates=shock, draws=8, seed=0, **running
        )
        return result.bands.draws["welfare"]

    for power in (0.9, 0.8):
        assert welfare(power, checkpoint=tmp_path).equals(welfare(power))
    other = gv.ppml(COSTS, gv.simulate_city(20, 5000, seed=1))
    for each, seed in ((fit(), 0), (fit(), 1), (other, 1)):
        kept = gv.bootstrap(each, reps=8, seed=seed, checkpoint=tmp_path)
        assert kept.draws.equals(gv.bootstrap(each, reps=8, seed=seed).draws)
    with pytest.raises(gv.OptionError, match="only if it has a seed"):
        gv.bootstrap(other, checkpoint=tmp_path)


def test_batches_use_the_threads_and_leave_blas_and_warnings_as_they_were():
    def blas():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def job(batch):
        time.sleep(0.02)
        return [np.array([threading.get_ident(), max(blas())])]

    fit()
    before = blas(), list(warnings.filters)
    with gv.resources(3):
        threads, limits = np.array([own for (own,) in _batches.run_batches(job, range(12))]).T
        bootstrap()
    assert len(set(threads)) == 3 and set(limits) == {1}
    assert (blas(), list(warnings.filters)) == before


@pytest.mark.parametrize("executor", [0, -2, "cluster", 1.5])
def test_a_wrong_executor_is_refused(executor):
    with pytest.raises(gv.OptionError, match=r"dask\.distributed\.Client"):
        gv.bootstrap(fit(), executor=executor)


def test_a_local_cluster_leaves_this_process_its_threads():
    """Dask sets OMP_NUM_THREADS here, for its workers to inherit."""
    script = (
        "import os; from gravest._base._settings import thread_count as count\n"
        "before = count(); import distributed; os.environ['OMP_NUM_THREADS'] = '1'\n"
        "assert count() == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
