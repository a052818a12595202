import _thread
import os
import signal
import threading
import time

import joblib
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from cqivformula import CQIVError, ReplicateWeights, cqiv, datasets, qte
from cqivformula.estimator.parallel import map_draws
from cqivformula.options import Options


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def draws(data, **options):
    def squared(v):
        return v**2

    formula = "y ~ w + squared(control(d)) | d ~ z"
    return cqiv(formula, data, censor="c", reps=120, **options).draws


@pytest.mark.slow
def test_a_dask_cluster_gives_the_draws_of_one_thread(data, client):
    with joblib.parallel_config(backend="dask"):
        on_cluster = [draws(data, n_jobs=n_jobs) for n_jobs in (-1, 1)]
    assert all(map(draws(data, n_jobs=1).equals, on_cluster))
    counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(counts.values()) > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
@pytest.mark.parametrize("estimator", [cqiv, qte])
def test_so_it_does_for_a_survey(client, estimator):
    data = datasets.simulate(600).assign(wt=2.0, unit=lambda t: t.index // 10)
    data = data.assign(
        **{f"rep{r}": 1.0 + 2 * (data.unit // 2**r % 2) for r in range(6)}
    )
    if estimator is qte:
        data[["d", "z"]] = 1 * (data[["d", "z"]] > data[["d", "z"]].median())
    for design in (
        {"strata": data.unit // 2, "cluster": "unit", "subset": "w < 3", "reps": 6},
        {"bootstrap": ReplicateWeights("rep*", "brr", fay=0.5)},
    ):
        options = {"censor": "c", "weights": "wt", "quantiles": 0.7, **design}
        alone = estimator("y ~ w | d ~ z", data, n_jobs=1, **options)
        with joblib.parallel_config(backend="dask"):
            spread = estimator("y ~ w | d ~ z", data, **options)
        assert alone.draws.notna().all(axis=None) and spread.draws.equals(alone.draws)


def test_dasks_choice_of_workers_is_honoured(client):
    address, pid = next(iter(client.run(os.getpid).items()))

    def job(b):
        time.sleep(0.06)
        return os.getpid()

    with joblib.parallel_config(backend="dask", workers=[address]):
        assert set(list(map_draws(job, Options(reps=12)))[1:]) == {pid}


def test_a_cluster_gets_the_job_once_for_each_worker(client, tmp_path):
    log = tmp_path / "arrivals"

    class Job:
        def __getstate__(self):
            return "sent"

        def __setstate__(self, state):
            with log.open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, b):
            time.sleep(0.06)
            return b

    with joblib.parallel_config(backend="dask"):
        assert list(map_draws(Job(), Options(reps=20))) == list(range(20))
    arrivals = log.read_text().split()
    for worker in client.run(os.getpid).values():
        assert arrivals.count(str(worker)) == 1


def test_draws_survive_the_death_of_a_worker(data, client, tmp_path):
    death = tmp_path / "death"

    class DieMidway(WorkerPlugin):
        finished = 0

        def transition(self, key, start, finish, **_):
            self.finished += start == "executing"
            if self.finished == 2 and not death.exists():
                death.touch()
                os._exit(1)  # as abrupt as being killed, on any system

    client.register_plugin(DieMidway())
    with joblib.parallel_config(backend="dask"):
        on_cluster = draws(data)
    assert death.exists()
    assert on_cluster.equals(draws(data, n_jobs=1))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_processes_give_the_draws_of_one_thread(data, backend):
    with joblib.parallel_config(backend=backend):
        in_processes = draws(data, n_jobs=2)
    assert in_processes.equals(draws(data, n_jobs=1))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_draws_that_have_not_begun(n_jobs, request):
    # A shell's background job starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    begun = []

    def job(b):
        begun.append(b)
        if b == 3:
            _thread.interrupt_main()
        time.sleep(0.06)

    with pytest.raises(KeyboardInterrupt):
        list(map_draws(job, Options(reps=1000, n_jobs=n_jobs)))
    time.sleep(0.2)
    assert len(begun) < 20


@pytest.mark.parametrize(
    ("progress", "terminal", "long", "shown"),
    [
        (True, False, False, True),
        (False, True, True, False),
        ("auto", True, True, True),
        ("auto", True, False, False),
        ("auto", False, True, False),
    ],
)
def test_the_bar_shows_on_long_work_in_a_terminal(
    capsys, monkeypatch, progress, terminal, long, shown
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    delay = "cqivformula.estimator.parallel._SECONDS_BEFORE_BAR"
    monkeypatch.setattr(delay, 0 if long else 1000)
    list(map_draws(abs, Options(reps=5, progress=progress)))
    assert ("Bootstrap" in capsys.readouterr().err) == shown


def where(b):
    time.sleep(0.06)
    return os.getpid(), threading.get_ident()


@pytest.mark.slow
def test_an_adaptive_cluster_that_starts_empty_gets_the_draws():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster,
        Client(cluster),
    ):
        brief = joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.2)
        with brief, pytest.raises(CQIVError, match="no worker"):
            list(map_draws(abs, Options(reps=5)))
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        with joblib.parallel_config(backend="dask"):
            here, *there = map_draws(lambda b: os.getpid(), Options(reps=5))
    assert here == os.getpid() and here not in there


def test_joblibs_number_of_jobs_is_the_default():
    with joblib.parallel_config(n_jobs=1):
        assert len(set(map_draws(where, Options(reps=6)))) == 1
        assert len(set(map_draws(where, Options(reps=6, n_jobs=2)))) > 1


@pytest.mark.parametrize("reps", [1, 2, 9, 10, 500])
def test_each_draw_is_made_once_and_in_order(reps):
    assert list(map_draws(abs, Options(reps=reps, n_jobs=2))) == list(range(reps))
