"""Batches, devices and hosts change where the work runs, and nothing else."""

import functools
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_models import well
from reference_models import CIR, cir_log_density, cir_series

import jaxcis as cis
from jaxcis._montecarlo import batching

PARAMS = {"kappa": 0.6, "theta": 2.5, "sigma": 0.45}
KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("midpoint_kernel")
PRIVATE = ["unshare", "--user", "--map-root-user", "--net", "--uts"]


@functools.cache
def run(*arguments):
    command = [sys.executable, str(Path(__file__).with_name("device_worker.py")), *arguments]
    if arguments[0] == "pair":
        if not shutil.which("unshare") or subprocess.run([*PRIVATE, "true"]).returncode:
            pytest.skip("two processes are run only in a network namespace of their own")
        command = PRIVATE + command
    # A proxy would take the coordinator's traffic away from loopback.
    env = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=700)
    assert done.returncode == 0, done.stderr[-4000:]
    return json.loads(done.stdout.splitlines()[-1]), done.stderr


def assert_same(found, expected):
    assert found.keys() == expected.keys() == {"density", "gradient", "log_likelihood", "fit"}
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], 1e-10, 0, False, name)


@pytest.mark.slow
def test_four_devices_agree_with_one():
    assert_same(run("four")[0], run("one")[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shard_map", "set_mesh"])
def test_value_and_gradient_under_a_mesh_of_two_devices_are_those_of_a_loop(name):
    found, expected = run("meshes")[0][name]
    np.testing.assert_allclose(found, expected, rtol=1e-10, equal_nan=False)


@pytest.mark.slow
def test_hidden_states_on_two_devices_agree_with_one():
    alone, *spread = run("hidden")[0]
    assert abs(alone[0] - well(0.25, 12)[1]) < 4.5 * alone[1] and 1e-3 < alone[1] < 0.1
    np.testing.assert_allclose(spread, [alone] * 2, rtol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_two_processes_agree_with_one_device():
    report, errors = run("pair", "SIGKILL")
    for lines in report["lines"]:
        assert lines, errors[-4000:]
        assert_same(lines[0], run("one")[0])


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["SIGKILL", "SIGSTOP"])
def test_a_dead_or_silent_process_ends_the_run_with_an_error(fate):
    report, errors = run("pair", fate)
    # One line each: both worked until the loss, and no number came after it.
    assert [len(lines) for lines in report["lines"]] == [1, 1], errors[-4000:]
    assert report["status"] != 0
    assert re.search("Gloo|heartbeat", errors), errors[-4000:]


@pytest.mark.parametrize("devices", [None, "all"])
@pytest.mark.parametrize("count", [1, 4, 11])
def test_every_unit_counts_once_in_the_value_and_the_gradient(count, devices):
    devices = tuple(jax.devices()) if devices else None
    cost = batching.chunk_size(devices) // 4

    def total(a):
        out = batching.map_units(lambda a, ids: a * (ids + 1.0), a, count, cost, devices)
        return out.sum(), out

    slope, out = jax.jit(jax.grad(total, has_aux=True))(2.0)
    np.testing.assert_array_equal(out, 2 * np.arange(1, count + 1))
    assert slope == count * (count + 1) / 2


@pytest.mark.parametrize("devices", [[], 2, "cpu", [0], "twice"])
def test_bad_devices_are_refused(devices):
    devices = jax.devices()[:1] * 2 if devices == "twice" else devices
    with pytest.raises(ValueError, match="devices"):
        cis.density(CIR, PARAMS, 2.5, 3.0, 1.0, key=KEY, devices=devices)


def test_value_and_gradient_lower_for_cuda_without_the_host():
    def value(params, values, key):
        return cis.log_likelihood(CIR, params, 0.25, values, key=key, num_paths=8).value

    export = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])
    exported = export(PARAMS, jnp.ones(9), KEY)
    assert exported.platforms == ("cuda",)
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert all(re.search("threefry|Sharding", name) for name in targets), targets


@pytest.mark.slow
def test_batches_of_parameters_and_series_match_the_closed_form():
    steps, kappas = np.full(20, 0.25), np.linspace(0.3, 1.5, 5)
    series = np.stack([cir_series(PARAMS, 2.5, steps, seed) for seed in range(5)])
    batch = (kappas, series, jax.random.split(KEY, 5))

    def one(item):
        kappa, values, key = item
        return cis.log_likelihood(CIR, PARAMS | {"kappa": kappa}, 0.25, values, key=key)

    # Two rounds of two run under `vmap` in a loop, and the fifth on its own.
    found = jax.lax.map(one, batch, batch_size=2)
    p = PARAMS | {"kappa": kappas[:, None]}
    exact = cir_log_density(p, series[:, :-1], series[:, 1:], 0.25).sum(1)
    assert found.ok.all() and np.all(found.stderr < 0.02)
    assert np.all(np.abs(found.value - exact) < 4.5 * found.stderr)
    alone = one(jax.tree.map(lambda x: x[1], batch))
    np.testing.assert_allclose(found.value[1], alone.value, rtol=1e-10)


@pytest.mark.slow
def test_memory_of_a_gradient_hardly_grows_with_the_paths():
    def scratch(num_paths):
        def value(params):
            return cis.density(cis.models.ou, params, 2.5, 3, 1, key=KEY, num_paths=num_paths).value

        compiled = jax.jit(jax.grad(value)).lower(PARAMS).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(1 << 24) < 1.5 * scratch(1 << 17)
