"""The program that test_devices.py runs on one device, on four, and in two processes.

    device_worker.py one | four | meshes | hidden
    device_worker.py pair FATE          inside new user, network and host-name namespaces
    device_worker.py member FATE RANK

A pair ends with the loss of its second process. FATE is the signal that does it.
"""

import dataclasses
import fcntl
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile

ADDRESS = "127.0.0.1:29500"
HEARTBEAT_SECONDS = 20
PARAMS = {"kappa": 1.5, "theta": 0.3, "sigma": 0.8}


def estimates(devices, everything=True):
    import jax
    import numpy as np

    import jaxcis as cis

    # Its use of the time hides that the model is linear, so that it is sampled.
    ou = dataclasses.replace(cis.models.ou, diffusion=lambda t, x, p: p["sigma"] + 0 * t)
    common = {"key": jax.random.key(0), "devices": devices}
    values = np.random.default_rng(0).normal(size=62).cumsum() / 4
    values -= np.linspace(0, values[-1], len(values))

    def density(params):
        # These take several chunks on one device, and leave padding on four.
        ends = np.array([[-0.2], [0.4], [1.1]])
        estimate = cis.density(ou, params, 1.0, ends, 0.5, num_paths=13_000, **common)
        return estimate.value.sum(), (estimate.value, estimate.stderr)

    def likelihood():
        estimate = cis.log_likelihood(ou, PARAMS, 0.25, values, num_paths=6, **common)
        return [float(estimate.value), float(estimate.stderr), float(estimate.num_points)]

    found = {"log_likelihood": likelihood()}
    if everything:
        found["gradient"], found["density"] = jax.jit(jax.grad(density, has_aux=True))(PARAMS)
        fit = cis.fit(ou, 0.25, values, **common)
        found["fit"] = (fit.params, fit.stderr, fit.log_likelihood.value, fit.converged)
    flat = {
        name: np.hstack([np.asarray(x, float).ravel() for x in jax.tree.leaves(each)]).tolist()
        for name, each in found.items()
    }
    print(json.dumps(flat), flush=True)
    return likelihood


def meshes():
    """Log-likelihoods and their gradients under a caller's mesh, and the same in a plain loop."""
    import jax
    import numpy as np
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    import jaxcis as cis

    series = np.random.default_rng(0).normal(size=(2, 8)).cumsum(1) / 4
    keys = jax.random.split(jax.random.key(0, impl="rbg"))
    mesh, rows = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,)), PartitionSpec("rows")

    def one(sigma, values, key, devices=None):
        # The drift closes over a value that all devices share, and that is differentiated.
        sde = cis.SDE(lambda t, x, p: -sigma * x, lambda t, x, p: p + 0 * t)
        options = {"key": key, "num_paths": 64, "devices": devices}
        return cis.log_likelihood(sde, sigma, 0.25, values, **options).value

    def sharded(sigma, series, keys):
        def part(sigma, values, key):
            return jax.lax.psum(one(sigma, values[0], key[0]), "rows")

        specs = {"in_specs": (PartitionSpec(), rows, rows), "out_specs": PartitionSpec()}
        return jax.shard_map(part, mesh=mesh, **specs)(sigma, series, keys)

    def slope(fn, *static):
        return jax.jit(jax.value_and_grad(fn), static_argnums=static)

    plain = slope(one)
    loop = np.array([plain(0.8, values, key) for values, key in zip(series, keys, strict=True)])
    split = jax.device_put((series, keys), NamedSharding(mesh, rows))
    found = {"shard_map": (slope(sharded)(0.8, *split), loop.sum(0))}
    values, key = jax.device_put(series[0], NamedSharding(mesh, rows)), jax.random.key_data(keys[0])
    with jax.set_mesh(mesh):
        spread = slope(one, 3)(0.8, values, np.asarray(key), tuple(jax.devices()))
    found["set_mesh"] = (spread, loop[0])
    print(json.dumps({name: np.array(pair).tolist() for name, pair in found.items()}))


def hidden():
    """A likelihood with hidden states on one device and on two, from the host and under `jit`."""
    import jax
    from hidden_models import WELL, WELL_PARAMS, well

    import jaxcis as cis

    values = well(0.25, 12)[0]

    def one(key, devices):
        options = {"key": key, "num_paths": 12, "devices": devices}
        found = cis.log_likelihood(WELL, WELL_PARAMS, 0.25, values, **options)
        return found.value, found.stderr

    key, both = jax.random.key(0), tuple(jax.devices())
    found = [one(key, None), one(key, both), jax.jit(one, static_argnums=1)(key, both)]
    print(json.dumps([[float(x) for x in each] for each in found]))


def member(fate, rank):
    import jax

    jax.distributed.initialize(
        ADDRESS,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=ADDRESS,
        initialization_timeout=120,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=HEARTBEAT_SECONDS,
    )
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    likelihood = estimates(jax.devices(), everything=fate == "SIGKILL")
    # Both have now printed their results, or will without further help from the other.
    likelihood()
    if rank == 1:
        os.kill(os.getpid(), getattr(signal, fate))
    for _ in range(2):
        value = likelihood()
    print(json.dumps({"after the loss": value}), flush=True)


def pair(fate):
    """Gloo listens on the address of the host name, so both are confined to loopback here."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "not in a private network"
    socket.sethostname("localhost")
    with socket.socket() as control:
        get_flags, set_flags, up = 0x8913, 0x8914, 1
        reply = fcntl.ioctl(control, get_flags, struct.pack("16sH22x", b"lo", 0))
        if not (flags := struct.unpack("16sH22x", reply)[1]) & up:
            fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", flags | up))

    with tempfile.TemporaryFile("w+") as first, tempfile.TemporaryFile("w+") as second:
        members = [
            subprocess.Popen([sys.executable, __file__, "member", fate, str(rank)], stdout=output)
            for rank, output in enumerate((first, second))
        ]
        try:
            status = members[0].wait(600)
        finally:
            for each in members:
                each.kill()
                each.wait()
        first.seek(0)
        second.seek(0)
        lines = [[json.loads(x) for x in each if x.startswith("{")] for each in (first, second)]
    print(json.dumps({"status": status, "lines": lines}))


if __name__ == "__main__":
    role = sys.argv[1]
    if role == "pair":
        pair(sys.argv[2])
    elif role == "member":
        member(sys.argv[2], int(sys.argv[3]))
    elif role in ("meshes", "hidden"):
        import jax

        jax.config.update("jax_num_cpu_devices", 2)
        meshes() if role == "meshes" else hidden()
    else:
        import jax

        jax.config.update("jax_num_cpu_devices", 4 if role == "four" else 1)
        estimates(jax.devices() if role == "four" else None)
