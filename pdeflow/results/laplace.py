"""`LaplaceResult`: what a fit keeps of its Laplace approximation, as plain data."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pdeflow.io.field_values import FieldValues
from pdeflow.results.named import Numbers, flattened

if TYPE_CHECKING:  # a Fit holds this
    from pdeflow.results.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class LaplaceResult:
    """The spectrum and the standard deviations of a Gaussian posterior, as in `Fit.laplace`.

    It is plain data, the same on every rank. Printing it gives a summary.

    Attributes:
        fit: The fit at whose estimates it is centred.
        eigenvalues: Those of the Gauss-Newton matrix of the data against the precision of the
            priors, largest first, down to about 0.02. In the direction of each, the data divide
            the prior's variance by 1 plus the eigenvalue. Scalars without a prior count as held.
        std: The standard deviations by name, in the units and the shapes of `fit.values`. That of
            a field is a `FieldValues`. That of a scalar is NaN if it is fixed, on a bound, or not
            determined.
        sampling_error: The relative standard error of the fields' deviations at the node where it
            is largest. It is zero if they were computed node by node.
        pictures: The deviations of each field, sampled as the report draws them.
        warnings: What to know before trusting the numbers.
    """

    fit: "Fit"
    eigenvalues: Numbers
    std: dict[str, Any]
    sampling_error: float
    pictures: list[dict[str, Any]] = field(repr=False)
    warnings: list[str]

    def lines(self) -> list[str]:
        """The summary without its warnings."""
        count = np.count_nonzero(self.eigenvalues > 1)
        directions = "1 direction" if count == 1 else f"{count} directions"
        lines = [f"Laplace approximation: the data say more than the priors in {directions}"]
        for name, std in self.std.items():
            if isinstance(std, FieldValues):
                line = (
                    f"{name}: standard deviation {std.values.min():.3g} to {std.values.max():.3g}"
                )
                if self.sampling_error:
                    line += f", each with a sampling error of {self.sampling_error:.1%} at most"
                lines.append(line)
            else:
                known = (pair for pair in flattened({name: std}).items() if np.isfinite(pair[1]))
                lines += [f"{label}: standard deviation {value:.3g}" for label, value in known]
        return lines

    def __repr__(self) -> str:
        return "\n".join([*self.lines(), *(f"warning: {text}" for text in self.warnings)])
