"""`jaxcis fit --each`: a fit for every series or column of a file, as one table."""

import dataclasses
from typing import Any

from jaxcis._analysis.fits import Fits, figures_of
from jaxcis._common.report import report_of


@dataclasses.dataclass(frozen=True)
class Table:
    """Many fits, with all the warnings that the command line shows beside them."""

    fits: Fits
    warnings: tuple[str, ...]

    def document(self) -> dict[str, Any]:
        fits, (names, figures) = self.fits, figures_of(self.fits)
        rows = [
            {
                "series": series,
                **{
                    title: dict(zip(names, each[i], strict=True))
                    for title, each in zip(("params", "stderr", "mc_error"), figures, strict=True)
                },
                "log_likelihood": fits.log_likelihood[i],
                "log_likelihood_stderr": fits.log_likelihood_stderr[i],
                "converged": fits.converged[i],
                "num_observations": fits.num_observations[i],
                "warnings": fits.messages[i],
            }
            for i, series in enumerate(fits.series)
        ]
        return {"fits": rows, "converged": fits.converged.all(), "warnings": self.warnings}

    def text(self, above: list[str]) -> str:
        report = report_of(self.fits)
        return report._replace(above=[*report.above, *above], warnings=self.warnings).text()
