"""The public entry to many independent fits at once. The work is in `_fitting/many`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxcis._analysis.fits import Fits, fit_each
from jaxcis._common import progress
from jaxcis._common.arguments import as_key, positive_integer
from jaxcis._data.splitting import split
from jaxcis._fitting.solve import MAX_POINTS
from jaxcis._latent.inputs import has_chain
from jaxcis._model.process import Params
from jaxcis._model.sde import SDE, process_of
from jaxcis._montecarlo.batching import as_devices
from jaxcis._montecarlo.estimate import warn
from jaxcis._numerics.tracing import float64


def fit_many(
    sde: SDE,
    times: Any,
    values: Any = None,
    *,
    key: Array,
    init: Params = None,
    fixed: Mapping[str, Any] | list[str] | None = None,
    columns: bool = False,
    max_points: int = MAX_POINTS,
    devices: Any = None,
) -> Fits:
    """Fit a diffusion to each of many series, each with parameters of its own.

    Every series gets the estimates, the errors and the verdict that `jaxcis.fit` would give it, up
    to Monte Carlo error, but they are computed together and so far sooner. A series that cannot be
    fitted gets NaN and the reason, and does not affect the others. To fit one set of parameters to
    all the series of a panel, use `jaxcis.fit`.

    Args:
        sde: The model, a `jaxcis.SDE`.
        times: A constant step, the times that all series share, or a list or dict with the times
            of each, or a dict with the step of each. With no `values`, it is instead a
            `jaxcis.Data`, a pandas object indexed by time, or a list or dict of those.
        values: A list of series, or a dict from names to series. Each has shape (n,) or (n, d),
            with NaN where a value is missing, and their lengths may differ. With `columns`, it is
            one array of shape (n, number of series). An array with three axes is a list of series.
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        init: The start of every series. It may be left out if the model has a `guess`.
        fixed: Parameters to hold constant, as for `jaxcis.fit`.
        columns: Whether each column of a table is a series of its own, rather than a coordinate.
        max_points: The limit on the points simulated for one set of paths of a series. While
            they are fitted together, it holds for their mean.
        devices: A list of JAX devices to spread the work over, such as `jax.devices()`. The result
            does not depend on them.

    Returns:
        A `jaxcis.results.Fits`, which has a row for each series.

    Raises:
        ValueError: If a setting is invalid, or if not one of the series can be fitted.

    Warns:
        AccuracyWarning: If some fit has not converged.

    Example:
        >>> import jax
        >>> import jaxcis as cis
        >>> rates = cis.read_data("treasury", dt="1/12").values
        >>> eras = {"early": rates[:240], "late": rates[240:]}
        >>> fits = cis.fit_many(cis.models.ou, 1 / 12, eras, key=jax.random.key(0))
        >>> fits.series, fits.converged.tolist()
        (('early', 'late'), [True, True])
    """
    if has_chain(sde):
        raise ValueError(
            "fit_many needs a model that is observed in full, with no covariates or doses. Call "
            "fit for each series: those of equal length share their compiled code."
        )
    process_of(sde)
    if not isinstance(columns, bool):
        raise ValueError(f"columns must be True or False; got {columns!r}.")
    settings = (as_key(key), positive_integer(max_points, "max_points"), as_devices(devices))
    with float64(), progress.shown():
        readers, doubts = split(times, values, columns)
        found = fit_each(sde, readers, doubts, init, fixed, *settings)
    if not found.converged.all():
        warn(found.warnings[0])
    return found
