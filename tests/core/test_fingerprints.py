import collections
import datetime
import enum
import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import ssmppl as ssm
from ssmppl._src.core.fingerprints import fingerprint, users_code

USED = 0
Kind = enum.Enum("Kind", "a b")


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


class Reader:
    @staticmethod
    def static():
        return USED


def looped(k):
    value = [k]
    value.append(value)
    return value


def own_module(k):
    module = types.ModuleType("own")
    module.value = k
    return module


MAKERS = {
    "number's type": lambda k: (1, 1.0)[k],
    "sign of zero": lambda k: (0.0, -0.0)[k],
    "nesting": lambda k: (((1, 2), 3), (1, (2, 3)))[k],
    "text": lambda k: (("a,b",), ("a", "b"))[k],
    "long array": lambda k: np.arange(5000) == 2500 + k,
    "mask": lambda k: np.ma.array([1.0], mask=[k]),
    "objects": lambda k: np.array(["a", k], object),
    "key": jax.random.key,
    "range": range,
    "set": lambda k: {k},
    "date": lambda k: datetime.date(2000, 1, 1 + k),
    "enum": lambda k: list(Kind)[k],
    "deque": lambda k: collections.deque([k]),
    "slots": Slotted,
    "cycle": looped,
    "pandas": lambda k: pd.DataFrame({"a": [1.0]}, pd.period_range(f"200{k}", periods=1, freq="Y")),
    "polars": lambda k: pl.DataFrame({"a": [k]}),
    "xarray": lambda k: xr.DataArray([k]),
    "closure": lambda k: lambda: k,
    "default": lambda k: lambda value=k: value,
    "jitted": lambda k: jax.jit(lambda: k),
    "cached": lambda k: functools.cache(lambda: k),
    "partial": lambda k: functools.partial(jnp.power, k),
    "library function": lambda k: (jnp.exp, jnp.log)[k],
    "ufunc": lambda k: (np.exp, np.log)[k],
    "library closure": lambda k: optax.adam(0.1 + k),
    "method": lambda k: Slotted(k).__init__,
    "module": own_module,
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_values_have_one_fingerprint_just_when_they_are_equal(make):
    assert fingerprint(make(0)) == fingerprint(make(0)) != fingerprint(make(1))


def test_code_counts_with_the_globals_that_it_reads(monkeypatch):
    before = fingerprint(lambda: Reader().static())
    monkeypatch.setitem(globals(), "USED", 1)
    assert fingerprint(lambda: Reader().static()) != before


def test_what_cannot_be_looked_into_never_counts_as_unchanged():
    for value in (threading.Lock(), (k for k in range(3))):
        assert fingerprint(value) != fingerprint(value)


def test_the_users_code_is_found_within_a_method_and_none_in_the_defaults():
    def schedule(step):
        return 0.1

    assert users_code(ssm.estimators.Gradient(optimizer=optax.adam(schedule))) == [schedule]
    assert not users_code([ssm.estimators.Gradient(optimizer=optax.adam(0.1)), ssm.samplers.TDSMC(), None])
    assert not users_code(ssm.samplers.SMC(kernel=ssm.smc.Metropolis(ssm.smc.SplitMerge("a"))))
