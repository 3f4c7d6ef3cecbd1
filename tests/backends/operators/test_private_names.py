"""A PyTorch that has dropped the private names that cfquant asks for."""

import runpy

import pytest
import torch
from torch.autograd import forward_ad

from cfquant.support import dispatch

NAMES = (
    *("_are_functorch_transforms_active", "_len_torch_dispatch_stack", "_dispatch_key_parse"),
    *("_ForceDispatchKeyGuard", "_dispatch_tls_local_exclude_set"),
)


def test_the_module_loads_without_them_and_is_cautious(monkeypatch):
    with monkeypatch.context() as patch:
        for name in NAMES:
            patch.delattr(torch._C, name)
        module = runpy.run_path(dispatch.__file__)
        with module["ordinary_dispatch"]():
            assert not module["is_unobserved"](torch.ones(1))
    assert dispatch.is_unobserved(torch.ones(1))


def test_lost_conjugation_is_refused_where_it_cannot_be_put_back(monkeypatch):
    lost = torch._C._ExcludeDispatchKeyGuard(
        torch._C.DispatchKeySet(torch._C.DispatchKey.Conjugate)
    )
    monkeypatch.delattr(torch._C, "_ForceDispatchKeyGuard")
    with lost, pytest.raises(RuntimeError, match="dispatch mode"):
        dispatch.ordinary_dispatch()


def test_the_forward_mode_is_found_by_public_means(monkeypatch):
    class Public:
        dual_level = forward_ad.dual_level

    monkeypatch.setattr(dispatch, "forward_ad", Public)
    assert not dispatch.is_forward_mode()
    with forward_ad.dual_level():
        assert dispatch.is_forward_mode()
