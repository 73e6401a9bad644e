"""The choice of Sionna's device, on stand-ins for Dr.Jit and Mitsuba, since CI has no GPU."""

import sys
from types import SimpleNamespace

import pytest

from simopt.errors import SimoptError
from simopt.testbed.wireless import engine


@pytest.fixture
def choose(monkeypatch):
    def choose(gpu, llvm=19, device=None, earlier=None):
        chosen = [earlier]

        def set_variant(name):
            if name.startswith("cuda") and gpu != "working":
                raise ImportError("the CUDA backend hasn't been initialized")
            chosen.append(name)

        drjit = SimpleNamespace(
            JitBackend=SimpleNamespace(CUDA=1, LLVM=2),
            has_backend=lambda backend: backend == 2 or gpu is not None,
            detail=SimpleNamespace(llvm_version=lambda: (llvm, 0, 0)),
            set_thread_count=int,
        )
        logging = {"set_log_level": int, "LogLevel": SimpleNamespace(Error=0)}
        mitsuba = SimpleNamespace(variant=lambda: chosen[-1], set_variant=set_variant, **logging)
        for name, module in {"drjit": drjit, "mitsuba": mitsuba, "sionna.rt": SimpleNamespace()}.items():
            monkeypatch.setitem(sys.modules, name, module)
        monkeypatch.setenv(engine.DEVICE, device or "")
        engine._import_sionna()
        return chosen[-1]

    return choose


def test_a_gpu_is_used_where_there_is_one_and_needs_no_llvm(choose):
    assert choose("working", llvm=-1) == "cuda_ad_mono_polarized"
    assert choose(None) == choose("with an old driver") == "llvm_ad_mono_polarized"
    with pytest.raises(SimoptError, match="LLVM 15"):
        choose("with an old driver", llvm=15)


def test_the_user_has_the_last_word(choose):
    assert choose("working", device="CPU") == "llvm_ad_mono_polarized"
    assert choose("working", earlier="llvm_ad_spectral_polarized") == "llvm_ad_spectral_polarized"
    with pytest.raises(SimoptError, match="found none that it can use"):
        choose(None, device="gpu")
    with pytest.raises(SimoptError, match="cpu or gpu"):
        choose(None, device="tpu")
