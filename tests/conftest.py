import gc
import os
import random
import tarfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch

with suppress(ImportError):  # `make gpu` needs nothing but pytest
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    settings.load_profile("seeded")

# The tensors are tiny, and xdist has the other cores. Child processes inherit the setting.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    parser.addoption("--device", default=default, help="where the tests of sets and optimizers run")
    parser.addoption("--thorough", action="store_true", help="train on every set with every optimizer")
    parser.addoption(
        "--share", metavar="I/N", help="run the I-th of N random shares of the tests on a device"
    )


def pytest_collection_modifyitems(config, items):
    if share := config.getoption("--share"):
        index, count = map(int, share.split("/"))
        on_device = [item for item in items if "device" in item.fixturenames]
        items[:] = random.Random(0).sample(on_device, len(on_device))[index::count]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except TypeError as error:
        if (
            "MPS" in str(error)
            and "float64" in str(error)
            and Path(__file__).parent in _raised_in(error).parents
        ):
            pytest.skip("the test needs float64, which MPS lacks")
        raise


def _raised_in(error):
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if "site-packages" not in frame.filename
    ]
    return Path(frames[-1].filename)


@pytest.fixture
def device(request):
    """Make the chosen device the default one for a test."""
    chosen = torch.device(request.config.getoption("--device"))
    if chosen.type == "cpu":
        yield chosen
    else:
        with chosen:
            yield chosen


@pytest.fixture(params=["cpu's ways", "gpu's ways"])
def either_ways(request, monkeypatch):
    """Run a test as it is, and again through the code that only a GPU takes."""
    if request.param == "gpu's ways":
        monkeypatch.setenv("TORCH_FW_FUSED", "triton")


@pytest.fixture
def kernels(device, monkeypatch):
    """Have `fused=True` take the Triton kernels: on the GPU, or else in Triton's interpreter."""
    pytest.importorskip("triton")
    if device.type != "cuda" and not (device.type == "cpu" and os.environ.get("TRITON_INTERPRET")):
        pytest.skip("needs CUDA, or the CPU and TRITON_INTERPRET=1")
    monkeypatch.setenv("TORCH_FW_FUSED", "triton")
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("error", "fused=True takes the batched path")
        yield


@pytest.fixture(autouse=True)
def _batches_by_default(request, monkeypatch):
    """Keep the default path from depending on whether an earlier test has built the kernel."""
    if not request.node.get_closest_marker("real_default"):
        monkeypatch.setattr("torch_fw.optim._fast.kernel.by_default", lambda build: False)
        monkeypatch.setattr("torch_fw.optim._fast.paths._is_proven", lambda param: False)


@pytest.fixture(autouse=True)
def _own_garbage():
    """Finalizers, such as the warning of a run that ends early, must not speak in a later test."""
    gc.freeze()
    yield
    gc.collect()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_FW_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def qaplib(tmp_path_factory):
    archive = Path(__file__).parents[2] / "shared" / "data" / "qaplib.tar.gz"
    if not archive.exists():
        pytest.skip("needs the QAPLIB archive, which is not part of the repository")
    folder = tmp_path_factory.mktemp("data")
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder / "qaplib"
